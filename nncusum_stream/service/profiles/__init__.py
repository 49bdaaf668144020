"""This package calibrates the reference pool in Redis into numbered versions, and loads them."""
