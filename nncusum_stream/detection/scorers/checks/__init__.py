"""Scorers for what no method can see. Every profile has them, and they read standardised rows."""
