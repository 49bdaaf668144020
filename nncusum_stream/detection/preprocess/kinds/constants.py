"""A constant is a column with one value, give or take rounding. Only leaving it is a change."""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.robust import median_of

_ROUNDING = 16 * float(np.finfo(np.float64).eps)  # by judgement: what a few operations leave
_ROUNDINGS = 100  # by judgement: the stream may have been rounded more often than the reference
_MIN_TOLERANCE = 1e-12  # by judgement: for a constant of 0
_NEARLY_CONSTANT = 0.98  # measured to matter: the share of equal values above which a user is told


def rounding_error(values: Array) -> float:
    return float(_ROUNDING * np.nanmax(np.abs(values)))


def tolerance(rounding: float) -> float:
    """Return how far a constant may be from its value and still be at it."""
    return max(_ROUNDINGS * rounding, _MIN_TOLERANCE)


def is_nearly_constant(present: Array) -> bool:
    return bool(np.mean(present == median_of(present)) > _NEARLY_CONSTANT)
