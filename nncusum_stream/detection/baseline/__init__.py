"""This package gives each feature's expected value, from its cycle, operating state and trend."""
