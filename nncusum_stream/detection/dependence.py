"""Whether the reference's rows depend on their past, and which of them are incidents."""

import numpy as np
from scipy import fft, ndimage
from scipy.special import chdtrc, ndtr, ndtri

from nncusum_stream.detection.arrays import Array
from nncusum_stream.detection.scores import fit_scores, to_scores

_MISTAKE = 1e-3
"""About how often independent rows are taken for dependent ones."""

_MOST_INCIDENTS = 4  # in one feature


def is_dependent(rows: Array) -> bool:
    """Compare the variance of block means with that of single rows, at several block lengths.

    Levels and sizes are both tested, each feature alone and all together, and so is each short
    lag. A departure counts when it is both significant and large enough to shorten the ARL.
    """
    scores = np.clip(to_scores(fit_scores(rows), rows), -3, 3)
    scores = np.nan_to_num(scores - np.nanmean(scores, 0))
    count, width = scores.shape
    lengths = [length for length in (3, 8, 32, 128, 512, 2048) if count >= 6 * length]
    lags = range(1, 9)
    chance = _MISTAKE / (2 * (len(lengths) + len(lags)))
    for values in (scores, np.abs(scores)):
        values = np.column_stack([values, values.mean(1)])
        values -= values.mean(0)
        values /= values.std(0) + 1e-9
        # Two rare values side by side prove little, and the normal approximation overrates them.
        peaked = np.mean(np.square(np.square(values)), 0) / 3
        for lag in lags:
            product = np.einsum("ij,ij->j", values[lag:], values[:-lag]) / count
            needed = -ndtri(chance / 2 / (width + 1)) / np.sqrt(count) + 9 * peaked / count
            if (np.abs(product) > np.maximum(needed, 0.05)).any():
                return True
            if lag == 1 and _all_lean_one_way(values, product, chance):
                return True
        for length in lengths:
            blocks = count // length
            means = values[: blocks * length].reshape(blocks, length, -1).mean(1)
            ratio = length * means.var(0, ddof=1) / (1 + 9 * np.maximum(peaked - 1, 0) / count)
            rare = chdtrc(blocks - 1, ratio * (blocks - 1)) < chance / (width + 1)
            if (rare & (ratio > 1.1)).any():
                return True
    return False


def _all_lean_one_way(values: Array, products: Array, chance: float) -> bool:
    """Whether lag-1 correlations too faint to show singly add up over the features."""
    error = np.einsum("ij,ij->i", values[1:], values[:-1]).std() / values.shape[1]
    excess = products.mean() + 1 / len(values)
    return bool(excess > 0.03 and ndtr(-excess * np.sqrt(len(values)) / (error + 1e-12)) < chance)


def correlation_times(values: Array) -> tuple[Array, Array]:
    """Per column, how many rows are worth one independent row: for a mean, and for a variance."""
    count = len(values)
    size = fft.next_fast_len(count + count // 4, real=True)
    power = np.abs(fft.rfft(values, size, axis=0)) ** 2
    correlation = fft.irfft(power, size, axis=0)[: count // 4]
    correlation /= correlation[0] + 1e-30
    correlation *= np.logical_and.accumulate(correlation > 0.05)
    return np.maximum(2 * correlation.sum(0) - 1, 1), np.maximum(2 * (correlation**2).sum(0) - 1, 1)


def find_incidents(rows: Array) -> Array:
    """Flags for the rows of a few episodes far outside a feature's usual range.

    What recurs often, or fills much of the reference, is taken to be normal.
    """
    flags = np.zeros(len(rows), bool)
    for column in rows.T:
        column = np.nan_to_num(column, nan=np.nanmedian(column))
        level = ndimage.uniform_filter1d(ndimage.median_filter(column, 5), 15)
        roughness = ndimage.uniform_filter1d(
            ndimage.median_filter(np.abs(np.diff(column, prepend=column[0])), 5), 15
        )
        for values, reach in ((level, 2), (roughness, 4)):
            low, high = np.quantile(values, [0.1, 0.9])
            margin = reach * (high - low)
            outside = (values > high + margin) | (values < low - margin)
            if margin > 1e-3 and outside.any():
                outside = ndimage.binary_dilation(outside, iterations=10)
                if ndimage.label(outside)[1] <= _MOST_INCIDENTS:
                    flags |= outside
    return flags if flags.mean() <= 0.25 else np.zeros_like(flags)
