"""From simulated normal runs to the threshold that gives an ARL (average run length)."""

from collections.abc import Iterable

import numpy as np

from nncusum_stream.detection.lifecycle import cusum
from nncusum_stream.detection.numerics.arrays import Array

_TAIL = 100  # by judgement: the highest peaks, which fix the tail's slope to a tenth
_FEWEST_PEAKS = 10  # by judgement

_SLACK = 2
"""The martingale bound ignores overshoot, and statistics that cross together. Chosen on the
rates: it is loose by more than this factor on every distribution tried."""

_LEAST_LIFT = 0.5
"""Per memory. By judgement: a learner that stayed silent in a simulation may speak on a real
stream, every memory or two."""

_LEAST_THRESHOLD = 2.0  # by judgement: odds of seven to one


def martingale_threshold(increments: Array, arl: float, memory: float | None) -> float:
    """The threshold for a CUSUM of log-likelihood ratios, from its `increments` on normal rows.

    e^S is a supermartingale except where S is lifted back to 0. If that adds c to e^S per row,
    S passes b at most once in e^b / c rows. So a short run that measures c serves any ARL.
    """
    before = np.concatenate(([0], cusum.path(np.ascontiguousarray(increments))[:-1]))
    lift = -np.expm1(np.minimum(before + increments, 0)).mean()
    if memory:
        lift = max(lift, _LEAST_LIFT / memory)
    return max(float(np.log1p(lift * arl / _SLACK)), _LEAST_THRESHOLD)


def extrapolated_threshold(arl: float, runs: Iterable[Array], rows: int, floor: float = 0) -> float:
    """The level that one excursion in `arl` rows passes, given `runs` that cover `rows` rows.

    The highest excursions are exponential, which is the paper's linear relation between the
    threshold and log ARL. Its slope is taken one standard error on the safe side.
    """
    ordered = np.sort(np.concatenate([_peaks(run, floor) for run in runs]))[::-1]
    if len(ordered) < _FEWEST_PEAKS:
        raise ValueError("the statistic hardly moves on this reference; try the default method")
    expected, tail = rows / arl, min(_TAIL, len(ordered) // 2)
    if expected >= tail:
        return float(ordered[min(int(expected), len(ordered) - 1)])
    slope = np.mean(ordered[:tail] - ordered[tail]) * (1 + tail**-0.5)
    return float(ordered[tail] + slope * np.log(tail / expected))


def _peaks(statistic: Array, floor: float) -> Array:
    """The highest point of each excursion of a series above `floor`."""
    above = statistic > floor
    starts = np.flatnonzero(above & ~np.r_[False, above[:-1]])
    return np.maximum.reduceat(statistic, starts) if len(starts) else np.zeros(0)
