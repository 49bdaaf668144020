"""The partitions that a worker owns. `owner.py` has the order of its steps."""
