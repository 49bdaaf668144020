"""How much wider a limit must be for noise that comes in bursts.

The size of such noise is itself a series, as in a stochastic volatility model: error = exp(v) e.
Its worst burst lies much farther beyond the reference's peaks than the worst of steady noise does.
The spread of v shows in how an error's size goes with the sizes before it, or with the level.
"""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.robust import centred, means, readings, without_gaps

# By judgement.
_LAGS = range(2, 8)  # one shock may make two large errors, so neighbours prove nothing
_LARGEST_SPREAD = 0.6
_TINY = 1e-12

# Chosen on the rates.
_LAG_ERRORS, _LEVEL_ERRORS = 2, 2.5  # standard errors, below which the noise is taken as steady
_GROWTH = 2.5  # of the margin's logarithm, with the spread of v


def burst_margin(errors: Array, levels: Array) -> Array:
    """Per feature, 1 for steady noise and more for bursts. Both are (rows, features), with gaps."""
    sizes = without_gaps(np.abs(errors)).astype(float)
    count, excess = readings(sizes), np.nan_to_num(sizes / (means(sizes) + _TINY) - 1)
    levels = without_gaps(levels + 0 * errors).astype(float)
    spread = np.maximum(_by_earlier_sizes(excess, count), _by_level(excess, levels, count))
    return np.asarray(np.exp(_GROWTH * np.minimum(spread, _LARGEST_SPREAD)))


def _by_earlier_sizes(excess: Array, count: Array) -> Array:
    """For a normal v that changes slowly, the sizes' covariance is exp(its variance) - 1."""
    covariance = np.mean([(excess[lag:] * excess[:-lag]).sum(0) for lag in _LAGS], 0) / count
    error = (excess**2).sum(0) / count / np.sqrt(len(_LAGS) * count)
    return np.asarray(np.sqrt(np.log1p(np.where(covariance > _LAG_ERRORS * error, covariance, 0))))


def _by_level(excess: Array, levels: Array, count: Array) -> Array:
    """The slope of the size on the level before it, as counts have."""
    levels = centred(levels)
    levels /= np.sqrt((levels**2).sum(0) / count) + _TINY
    products = excess[1:] * levels[:-1]
    slope, error = np.abs(products.sum(0)) / count, np.sqrt((products**2).sum(0)) / count
    return np.where(slope > _LEVEL_ERRORS * error, slope, 0)
