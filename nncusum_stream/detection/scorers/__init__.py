"""From clean rows to increments. Each file is one scorer; `interface.py` says what that is."""
