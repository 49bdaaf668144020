"""The control charts that the scorers for a series are made of, and their limits."""
