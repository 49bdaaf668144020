"""Faust agents, partition ownership, metrics and the web page."""
