"""Making profiles from the pool, and loading them."""
