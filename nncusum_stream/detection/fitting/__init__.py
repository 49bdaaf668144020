"""Fitting a `Model` to one reference."""
