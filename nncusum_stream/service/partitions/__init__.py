"""The Kafka partitions that a worker owns. `owner.py` has the order of the protocol's steps."""
