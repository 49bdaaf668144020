"""This package turns raw rows into standardised columns, and tests a reference's columns."""
