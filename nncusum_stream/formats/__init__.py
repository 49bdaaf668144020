"""This package decodes records and files into rows, and encodes alarms and dead letters."""
