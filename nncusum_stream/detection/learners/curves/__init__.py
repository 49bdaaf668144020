"""This package finds and fits nonlinear relations between features, and measures their errors."""
