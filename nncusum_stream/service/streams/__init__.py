"""A stream is the rows that one detector reads: those of one key, or of a whole partition.

`stream.py` has its state machine, and `intake.py` turns Kafka records into its rows.
"""
