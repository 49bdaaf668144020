"""This package has a file for each kind of column that needs more than a scale."""
