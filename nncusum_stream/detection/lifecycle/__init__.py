"""From increments to events: sums, thresholds, one alarm per change, and explanations."""
