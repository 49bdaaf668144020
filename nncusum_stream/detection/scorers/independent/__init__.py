"""These scorers are for rows that do not depend on their past. `pool.py` prepares their inputs."""
