"""This package keeps the reference pool, profiles and checkpoints in Redis. Every call blocks.

Keys that change together share a hash tag, the part in braces, which puts them in one cluster slot.
"""
