"""One stream: what it is judged by, its detector, and what is stored of it."""
