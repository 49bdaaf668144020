"""This package defines stored data: its schema, its bytes, and the migration of earlier formats."""
