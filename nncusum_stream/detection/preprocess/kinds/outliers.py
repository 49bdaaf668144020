"""Values in a reference so far from all the others that they cannot be readings."""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array

_LARGEST = 1e150  # derived: its square still fits float64

# All by judgement.
_FEWEST_VALUES = 10
_VALUES_PER_WILD_ONE = 100
_GAP = 30  # times as far from the median as the next value in
_GAP_FROM_A_CONSTANT = 1e15


def without_wild_values(values: Array) -> Array:
    """Blank the outermost values where a wide gap parts them from all the others."""
    values = np.where(np.abs(values) < _LARGEST, values, np.nan)
    present = values[np.isfinite(values)]
    if len(present) < _FEWEST_VALUES:
        return values
    distance = np.abs(values - np.median(present))
    most_wild = 1 + len(present) // _VALUES_PER_WILD_ONE
    outermost = np.sort(distance[np.isfinite(distance)])[-most_wild - 1 :]
    inner, outer = outermost[:-1], outermost[1:]
    gaps = np.flatnonzero(outer > np.where(inner > 0, _GAP * inner, _GAP_FROM_A_CONSTANT))
    return np.where(distance < outer[gaps[0]], values, np.nan) if len(gaps) else values
