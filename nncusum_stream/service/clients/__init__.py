"""Talking to Kafka, Redis and the Faust app that we run in."""
