"""Sending alarms on: a relay for each destination, and a file for each kind of destination."""
