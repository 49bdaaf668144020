"""From raw rows to clean columns, and what a reference shows about its rows."""
