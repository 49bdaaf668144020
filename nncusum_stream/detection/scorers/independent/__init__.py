"""Scorers for rows that do not depend on their past. All read what `pool.py` prepares."""
