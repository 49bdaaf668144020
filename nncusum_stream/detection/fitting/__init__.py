"""This package fits a `Model`, the contents of a profile, to one reference."""
