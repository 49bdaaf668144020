"""The scorers that dependent profiles of format 1 hold. They can score, and are no longer fitted.

Their arithmetic and constants are fixed by the profiles that were stored with them.
"""
