"""These modules decode records whose schemas are in a Confluent Schema Registry."""
