"""Counters: columns that only rise, apart from a restart. Their rise per row is watched."""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array

# All by judgement.
_FEWEST_RISES = 5
_RISES_PER_RESTART = 20
_ROWS_PER_RESTART = 200
_RESTARTS_ANYWAY = 2


def steps(values: Array, starts: Array) -> Array:
    """Each value less the one before. Missing in the rows that begin a stretch."""
    return np.where(starts, np.nan, np.diff(values, prepend=np.nan))


def is_counter(steps: Array) -> bool:
    rises, restarts = np.sum(steps > 0), np.sum(steps < 0)
    most_restarts = min(
        rises / _RISES_PER_RESTART, _RESTARTS_ANYWAY + len(steps) / _ROWS_PER_RESTART
    )
    return bool(rises >= _FEWEST_RISES and restarts <= most_restarts)


def rises(steps: Array) -> Array:
    """A restart says nothing of the rate, so it is missing."""
    return np.where(steps >= 0, steps, np.nan)
