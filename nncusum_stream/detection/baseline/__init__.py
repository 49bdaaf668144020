"""The expected value of each feature, from its cycle, operating state and trend."""
