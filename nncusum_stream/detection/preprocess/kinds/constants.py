"""Constants: columns with one value, give or take rounding. Only leaving it is a change."""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array

_ROUNDING = 16 * float(np.finfo(np.float64).eps)  # by judgement: what a few operations leave
_SLACK = 100  # by judgement: the stream may have been rounded more often than the reference
_LEAST_SLACK = 1e-12  # by judgement: for a constant of 0
_NEARLY = 0.98  # by judgement: the share of equal values above which a user is told


def rounding_of(values: Array) -> float:
    return float(_ROUNDING * np.nanmax(np.abs(values)))


def slack_for(rounding: float) -> float:
    """How far a constant may be from its value and still be at it."""
    return max(_SLACK * rounding, _LEAST_SLACK)


def is_nearly_constant(present: Array) -> bool:
    return bool(np.mean(present == np.median(present)) > _NEARLY)
