"""This package reads the partitions that a worker owns. `owner.py` has the order of the steps."""
