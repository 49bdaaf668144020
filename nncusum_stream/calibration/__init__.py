"""This package turns reference rows into profiles, for the commands and the workers alike.

`pool.calibrate_pool` is the entry point. Nothing here reads a file, Kafka or Redis.
"""
