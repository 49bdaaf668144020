"""Clients of Kafka, of Redis, and of the Faust app that hosts the pipeline."""
