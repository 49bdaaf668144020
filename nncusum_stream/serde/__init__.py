"""Stored data: its schema, its bytes, and the migration from earlier formats."""
