"""Periods that a reference may have, from the peaks of its autocorrelation."""

import numpy as np
from scipy import fft

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.robust import means

DAYS_IN_A_WEEK = 7
FEWEST_TURNS = 1.95  # derived: each part of the cycle is seen twice, give or take a few rows

# All by judgement. They only propose periods, which held-out turns then accept or refuse.
_SHORTEST = 3  # rows
_LARGEST_VALUE = 10  # standard deviations
_LEAST_PEAK = 0.2  # of the correlation, above both 0 and the trough before it
_LEAST_ERRORS = 6  # and in standard errors
_HEIGHTS = (0.6, 0.85, 0.96)  # of the highest peak; the first peak to reach each is proposed


def repetition(values: Array) -> Array:
    """(lags, columns): the autocorrelation, or 0 where it has not risen again after a fall."""
    longest = int(len(values) / FEWEST_TURNS)
    present = np.isfinite(values)
    centred = np.nan_to_num(np.clip(values - means(values), -_LARGEST_VALUE, _LARGEST_VALUE))
    pairs = _lagged_products(present if not present.all() else present[:, :1], longest)
    covariance = _lagged_products(centred, longest) / np.maximum(pairs, 1)
    correlation = covariance / (covariance[0] + 1e-30)
    least = np.maximum(_LEAST_PEAK, _LEAST_ERRORS / np.sqrt(np.maximum(pairs, 1)))
    trough = np.minimum.accumulate(np.where(least < 1, correlation, 1))
    return np.where(correlation - np.maximum(trough, 0) > least, correlation, 0)


def proposed_periods(peaks: Array) -> list[float]:
    """For one column of `repetition`: its shortest period in rows, then multiples of that."""
    peaks = np.where(np.arange(len(peaks)) < _SHORTEST, 0, peaks)
    if not peaks.any():
        return []
    first, *later = (_first_peak(peaks, height * peaks.max()) for height in _HEIGHTS)
    shortest = _refined(peaks, first)
    multiples = {1, *(round(lag / shortest) for lag in later)} - {0}
    multiples |= {DAYS_IN_A_WEEK * multiple for multiple in multiples}
    return [shortest * m for m in sorted(multiples) if shortest * m <= len(peaks)]


def _lagged_products(values: Array, lags: int) -> Array:
    size = fft.next_fast_len(len(values) + lags, real=True)
    power = np.abs(fft.rfft(values.astype(np.float32), size, axis=0)) ** 2
    return np.asarray(fft.irfft(power, size, axis=0)[:lags])


def _first_peak(peaks: Array, height: float) -> int:
    first = int(np.argmax(peaks >= height))
    return first + int(peaks[first : first + first // 3 + 1].argmax())


def _refined(peaks: Array, lag: int) -> float:
    """The peak at k periods gives the period k times as exactly."""
    period, turns = float(lag), 2
    while (turns + 0.25) * period < len(peaks):
        low, high = round((turns - 0.25) * period), round((turns + 0.25) * period)
        near = peaks[low : high + 1]
        if near.max() < peaks[lag] / 2:
            break
        period, turns = (low + int(near.argmax())) / turns, 2 * turns
    return period
