"""This package explains an alarm: when the change began, which features moved, and how far."""
