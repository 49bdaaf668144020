"""This package is the Kafka service: Faust agents, partition ownership, metrics and the page."""
