"""These steps make the inputs of the scorers for a series. `deviations.py` runs them in order."""
