"""Nonlinear relations between features: finding them, fitting them, and measuring errors."""
