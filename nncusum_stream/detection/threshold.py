"""From simulated normal runs to the threshold that gives an ARL."""

from collections.abc import Iterable

import numpy as np

from nncusum_stream.detection.arrays import Array

_TAIL = 100


def peaks(statistic: Array, floor: float = 0) -> Array:
    """The highest point of each excursion of a series above `floor`."""
    above = statistic > floor
    starts = np.flatnonzero(above & ~np.r_[False, above[:-1]])
    return np.maximum.reduceat(statistic, starts) if len(starts) else np.zeros(0)


def threshold_for(arl: float, runs: Iterable[Array], rows: int, floor: float = 0) -> float:
    """The level that one excursion in `arl` rows passes, given `runs` that cover `rows` rows.

    The highest excursions are exponential, which is the paper's linear relation between the
    threshold and log ARL. Its slope is taken one standard error on the safe side.
    """
    ordered = np.sort(np.concatenate([peaks(run, floor) for run in runs]))[::-1]
    if len(ordered) < 10:
        raise ValueError("the statistic hardly moves on this reference; try the default method")
    expected, tail = rows / arl, min(_TAIL, len(ordered) // 2)
    if expected >= tail:
        return float(ordered[min(int(expected), len(ordered) - 1)])
    slope = np.mean(ordered[:tail] - ordered[tail]) * (1 + tail**-0.5)
    return float(ordered[tail] + slope * np.log(tail / expected))
