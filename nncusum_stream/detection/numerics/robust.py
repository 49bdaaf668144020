"""Summaries of columns that have gaps and outliers. A column with no values gives no warning."""

import numpy as np
from scipy.special import ndtri

from nncusum_stream.detection.numerics.arrays import Array


def quantiles(values: Array, share: float) -> Array:
    """Along the first axis, leaving out NaN. Far quicker than `np.nanquantile`."""
    ordered = np.sort(values, 0)  # NaN goes last
    place = share * np.maximum(np.sum(~np.isnan(values), 0, keepdims=True) - 1, 0)
    below = np.take_along_axis(ordered, np.floor(place).astype(int), 0)[0]
    above = np.take_along_axis(ordered, np.ceil(place).astype(int), 0)[0]
    return np.asarray(below + (above - below) * (place[0] % 1), values.dtype)


def medians(values: Array) -> Array:
    return quantiles(values, 0.5)


def means(values: Array) -> Array:
    """Along the first axis; 0 where there are no values."""
    present = np.maximum(np.sum(~np.isnan(values), 0), 1)
    return np.asarray(np.nansum(values, 0, dtype=np.float64) / present)


def robust_spread(centred: Array, share: float = 0.8) -> Array:
    """The standard deviation of a normal that has this `share` of its values as close to 0."""
    return np.asarray(np.nan_to_num(quantiles(np.abs(centred), share)) / ndtri((1 + share) / 2))


def without_gaps(values: Array) -> Array:
    """Each column's values moved up over its gaps, so that neighbours are consecutive readings."""
    if not np.isnan(values).any():
        return values
    return np.take_along_axis(values, np.argsort(np.isnan(values), 0, kind="stable"), 0)
