"""Turning reference rows into profiles, for files and for workers alike."""
