"""Checks count gaps and impossible values, which no method sees. Every profile has them."""
