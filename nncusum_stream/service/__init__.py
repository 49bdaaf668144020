"""The Kafka service: Faust agents, partition ownership, metrics and the web page."""
