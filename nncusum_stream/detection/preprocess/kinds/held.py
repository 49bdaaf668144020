"""Held values: a reading that is repeated until its next refresh. Only the refreshes count."""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array

# All by judgement.
_SHORTEST_HOLD = 2  # rows, as the median
_FEWEST_REFRESHES = 20
_FEWEST_VALUES = 6  # distinct ones; with fewer it is a switch
_FINE_STEPS = 0.75  # the most of its steps that are the finest one, unlike a slow rounded reading
_COMMONEST = 0.35  # the most of the rows that one value fills, unlike a count that is mostly 0


def is_held(present: Array) -> bool:
    steps = np.diff(present)
    refreshes = np.flatnonzero(steps)
    if len(refreshes) < _FEWEST_REFRESHES or np.median(np.diff(refreshes)) < _SHORTEST_HOLD:
        return False
    distinct, counts = np.unique(present, return_counts=True)
    finest = np.mean(np.abs(steps[refreshes]) < 1.5 * np.diff(distinct).min())
    varied = len(distinct) >= _FEWEST_VALUES and counts.max() < _COMMONEST * len(present)
    return bool(varied and finest < _FINE_STEPS)
