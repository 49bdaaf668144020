"""The pool, profiles and checkpoints in Redis. Every call here blocks."""
