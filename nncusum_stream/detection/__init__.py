"""Preprocessing, methods, CUSUM, calibration and explanation. Nothing here knows of Kafka."""
