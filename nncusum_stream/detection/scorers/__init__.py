"""Scorers turn preprocessed rows into CUSUM increments. `interface.py` defines what a scorer is."""
