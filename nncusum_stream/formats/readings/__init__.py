"""Readings, which arrive one or a few at a time, are grouped into rows by their event times."""
