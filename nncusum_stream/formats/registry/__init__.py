"""Records that are framed for a Confluent Schema Registry."""
