"""What the scorers for a series read, and the steps that make it."""
