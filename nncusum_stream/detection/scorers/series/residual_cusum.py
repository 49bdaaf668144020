"""A two-sided CUSUM for the mean of a dependent series, against its reference.

It sums the residuals of a first-order autoregression (Alwan and Roberts, 1988), which are nearly
independent. Each is cut off, so Wald's threshold holds whatever their tail. A real stream always
differs a little from its reference, so the allowance grows with how far the reference wandered.
"""

from typing import NamedTuple, Self

import numpy as np

from nncusum_stream.detection.lifecycle import cusum
from nncusum_stream.detection.numerics.arrays import Array, kernel, least, most, singles
from nncusum_stream.detection.numerics.autocorrelation import correlation_times
from nncusum_stream.detection.numerics.robust import (
    means,
    medians,
    readings,
    robust_spread,
    without_gaps,
)
from nncusum_stream.detection.numerics.wandering import wander
from nncusum_stream.detection.scorers.interface import FixedThreshold

SIDES = (FixedThreshold(cumulative=True),) * 2  # up, then down

LEAST_ALLOWANCE = 0.5  # standard deviations: the textbook's, for a shift of one
WANDER = 15.0  # times as far as it wandered, a series may go. Chosen on the series
# Chosen on the rates.
_STANDARD_ERRORS = 4.0  # by which the reference's mean may be off
_PEAK_MARGIN = 2.0
_FEWEST_READINGS = 6  # that reach the threshold
# Derived: with these it is nearly a sign test, whose threshold holds however wide the noise gets.
_SIGN_ALLOWANCE = 0.7  # standard deviations
_SIGN_READINGS = 1.5  # that reach the threshold, for each unit of the log odds against it
# By judgement.
_CORE = 4  # spreads, within which values count in full toward the centre and the variance
_BATCH = 24  # readings
_RAISE, _MOST_RAISES = 1.2, 25
_LARGEST_CORRELATION = 0.995
_TINY = 1e-6


class ResidualCusum(NamedTuple):
    """Each array has a value for each series."""

    centre: Array
    correlation: Array
    allowance: Array  # of a residual
    threshold: Array  # infinite for a series that is not watched
    largest: Array  # increment, as a fraction of the threshold

    @classmethod
    def fit(
        cls,
        values: Array,
        chance: Array,
        slack: Array,
        is_heavy_tailed: Array,
        watched: Array | bool = True,
        least_allowance: float = LEAST_ALLOWANCE,
    ) -> Self:
        """
        Args:
            values: The reference, as (rows, series) with NaN between readings.
            chance: Of a false alarm in a reading, on each side.
            slack: How far each may lastingly be off, in its own units, unless it wandered farther.
            is_heavy_tailed: Flags for the series whose large values may come in clusters.
            watched: Flags for the series.
            least_allowance: In standard deviations. It sets the threshold.
        """
        count, spread = readings(values), _spread(values)
        centre = means(
            np.clip(values, *(medians(values) + side * _CORE * spread for side in (-1, 1)))
        )
        offsets = np.nan_to_num(without_gaps(values) - centre)
        correlation = _correlation(offsets, count)
        residuals = offsets[1:] - correlation * offsets[:-1]
        core = np.clip(residuals, -_CORE * spread, _CORE * spread)
        time = _correlation_time(core - core.mean(0))
        long_run = (core**2).sum(0) / count * time
        log_odds = -np.log(chance)
        largest = 1 / np.where(is_heavy_tailed, _SIGN_READINGS * log_odds, _FEWEST_READINGS)
        allowance = np.where(is_heavy_tailed, _SIGN_ALLOWANCE, least_allowance) * spread
        allowance *= 1 - correlation
        walds = long_run * log_odds / (2 * allowance) + _TINY
        allowance += _STANDARD_ERRORS * np.sqrt(long_run / count)
        threshold = time * _for_skew(residuals, count, allowance, walds / time, log_odds, largest)
        allowance += np.maximum(slack, WANDER * wander(values)) * (1 - correlation)

        fitted = cls(*map(singles, (centre, correlation, allowance, threshold, largest)))
        increments = fitted.increments(fitted.start(), values).reshape(len(values), -1)
        peaks = np.array([cusum.path(each.astype(float)).max() for each in increments.T])
        widening = np.maximum(_PEAK_MARGIN * peaks.reshape(-1, len(SIDES)).max(1), 1)
        return fitted._replace(threshold=singles(np.where(watched, threshold * widening, np.inf)))

    def start(self) -> Array:
        """Each series' last value, less its centre."""
        return np.zeros_like(self.centre)

    def increments(self, last: Array, values: Array) -> Array:
        """(rows, series, sides), as fractions of the threshold. A gap adds nothing."""
        return _increments(self, last, values)


def _spread(values: Array) -> Array:
    """The standard deviation, but for rare large values, which count for little in the sums."""
    plain = np.sqrt(means((values - means(values)) ** 2))
    robust = robust_spread(values - medians(values))
    return np.asarray(np.where(robust > 0, np.minimum(robust, plain), plain) + _TINY)


def _correlation(offsets: Array, count: Array) -> Array:
    """At lag 1. The plain estimate is (1 + 3 correlation) / count too low (Kendall, 1954)."""
    plain = (offsets[1:] * offsets[:-1]).sum(0) / ((offsets**2).sum(0) + _TINY)
    return np.asarray(np.clip(plain + (1 + 3 * plain) / count, 0, _LARGEST_CORRELATION))


def _correlation_time(residuals: Array) -> Array:
    """The larger of two estimates, plus a standard error, since a short reference may look calm.

    The estimate by batch means also sees past a negative correlation.
    """
    length = min(_BATCH, len(residuals) // 2)
    batches = residuals[: len(residuals) // length * length].reshape(-1, length, residuals.shape[1])
    by_batches = length * batches.mean(1).var(0) / (residuals.var(0) + _TINY**2)
    larger = np.maximum(correlation_times(residuals).for_mean, by_batches)
    return np.asarray(larger * (1 + np.sqrt(2 / len(batches))))


def _for_skew(
    residuals: Array,
    count: Array,
    allowance: Array,
    threshold: Array,
    log_odds: Array,
    largest: Array,
) -> Array:
    """Wald's `threshold` is for normal residuals. It is raised until it holds for the actual ones.

    It holds if exp(`log_odds` x increment) has a mean of at most 1 (Lundberg's inequality).
    """
    threshold = threshold.copy()
    for side in 1, -1:
        unsure = np.arange(len(threshold))
        for _ in range(_MOST_RAISES):
            increments = (side * residuals[:, unsure] - allowance[unsure]) / threshold[unsure]
            excess = np.expm1(
                log_odds[unsure] * np.clip(increments, -1 / _FEWEST_READINGS, largest[unsure])
            )
            is_reading = np.arange(len(residuals))[:, None] < count[unsure]
            if not len(unsure := unsure[(excess * is_reading).sum(0) > 0]):
                break
            threshold[unsure] *= _RAISE
    return threshold


@kernel
def _increments(fitted: ResidualCusum, last: Array, values: Array) -> Array:
    centre, correlation, allowance, threshold, largest = fitted
    increments, lowest = np.zeros((*values.shape, 2), np.float32), np.float32(-1 / _FEWEST_READINGS)
    for i in range(len(values)):
        for j in range(len(last)):
            if not np.isnan(values[i, j]):
                offset = values[i, j] - centre[j]
                residual, last[j] = offset - correlation[j] * last[j], offset
                up, down = residual - allowance[j], -residual - allowance[j]
                increments[i, j, 0] = most(least(up / threshold[j], largest[j]), lowest)
                increments[i, j, 1] = most(least(down / threshold[j], largest[j]), lowest)
    return increments
