"""This package holds the clients of Kafka and Redis, and the changes to Faust's consumer."""
