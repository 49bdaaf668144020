"""How far a series wanders, beyond what its quick noise explains."""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array

# All by judgement.
_BLOCKS = 8  # long ones, and each holds so many short ones
_SHORTEST_BLOCK = 3  # readings
_BY_CHANCE = 2.5  # times as much as short blocks imply, long ones vary once in a hundred


def wander(values: Array) -> Array:
    """For each column of (rows, columns), the excess spread of its means over long blocks."""
    spreads = np.zeros(values.shape[1])
    for j, column in enumerate(values.T):
        column = column[np.isfinite(column)]
        if (length := len(column) // _BLOCKS**2) >= _SHORTEST_BLOCK:
            short = column[: length * _BLOCKS**2].reshape(_BLOCKS, _BLOCKS, -1).mean(2)
            implied = short.var(1, ddof=1).mean() / _BLOCKS
            spreads[j] = np.sqrt(max(short.mean(1).var(ddof=1) - _BY_CHANCE * implied, 0))
    return spreads
