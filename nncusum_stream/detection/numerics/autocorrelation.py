"""How long a series remembers its past."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from nncusum_stream.detection.numerics.arrays import Array

_NEGLIGIBLE = 0.05  # by judgement: the sum stops at the first correlation this small
_LONGEST_LAG = 4  # as a divisor of the length: the rule of thumb of Box and Jenkins


class CorrelationTimes(NamedTuple):
    """Per column, how many rows are worth one independent row."""

    for_mean: Array
    for_variance: Array


def correlation_times(values: Array) -> CorrelationTimes:
    """The integrated autocorrelation times of centred columns (rows, columns)."""
    lags = len(values) // _LONGEST_LAG
    size = fft.next_fast_len(len(values) + lags, real=True)
    power = np.abs(fft.rfft(values, size, axis=0)) ** 2
    correlation = fft.irfft(power, size, axis=0)[:lags]
    correlation /= correlation[0] + 1e-30
    correlation[~np.logical_and.accumulate(correlation > _NEGLIGIBLE)] = 0
    return CorrelationTimes(
        for_mean=np.maximum(2 * correlation.sum(0) - 1, 1),
        for_variance=np.maximum(2 * (correlation**2).sum(0) - 1, 1),
    )
