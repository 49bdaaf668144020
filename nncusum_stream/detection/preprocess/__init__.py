"""Turning raw rows into standardised columns, and testing a reference for what affects that."""
