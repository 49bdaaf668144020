"""Scorers for rows that depend on their past. All read what `forecast.py` prepares."""
