"""Which of the reference's features depend on their past."""

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.normal_scores import fit_scores, to_scores
from nncusum_stream.detection.numerics.robust import centred, means, medians

# All by judgement, and held to the false-alarm rate by `tests/detection/test_series.py`.
_MISTAKE = 1e-3  # about how often independent rows are taken for dependent ones
_LARGEST_SCORE = 3
_LAGS = range(1, 9)
_BLOCK_LENGTHS = (3, 8, 32, 128, 512, 2048)
_FEWEST_BLOCKS = 6
# A departure counts only if it is large enough to shorten the ARL.
_LEAST_CORRELATION = 0.05
_LEAST_MEAN_CORRELATION = 0.03
_LEAST_VARIANCE_RATIO = 1.1
# Two rare values side by side prove little, and the normal approximation overrates them. This is
# the product of two scores at their largest.
_COINCIDENCE = _LARGEST_SCORE**2
_BESIDE_DEPENDENT = 0.05  # as _MISTAKE, once other features are known to depend on their past
_MOSTLY_TIES = 0.9  # such a feature has too few events to be cleared beside dependent ones


def dependent_columns(rows: Array) -> Array:
    """Flags for the columns. The others are independent, both singly and together."""
    if not rows.shape[1]:
        return np.zeros(0, bool)
    scores = np.clip(to_scores(fit_scores(rows), rows), -_LARGEST_SCORE, _LARGEST_SCORE)
    scores -= means(scores).astype(np.float32)
    if not _shows_dependence(scores, _MISTAKE).any():
        return np.zeros(rows.shape[1], bool)
    dependent = _shows_dependence(scores, _BESIDE_DEPENDENT)[:-1]
    dependent |= np.mean(rows == medians(rows), 0) > _MOSTLY_TIES
    # Where most features depend on their past, the rest may well do so more slowly than shows.
    if dependent.mean() > 0.5 or _shows_dependence(scores[:, ~dependent], _BESIDE_DEPENDENT).any():
        dependent[:] = True
    return dependent


def _shows_dependence(scores: Array, mistake: float) -> Array:
    """Test levels and sizes for autocorrelation. A flag per feature, then one for all together."""
    lengths = [length for length in _BLOCK_LENGTHS if len(scores) >= _FEWEST_BLOCKS * length]
    chance = mistake / (2 * (len(lengths) + len(_LAGS)))  # for each test (Bonferroni)
    found = np.zeros(scores.shape[1] + 1, bool)
    for values in (scores, np.abs(scores)):
        values = centred(values)  # a gap is no small size
        values = np.column_stack([values, values.mean(1)])
        values -= values.mean(0)
        values /= values.std(0) + 1e-9
        kurtosis = np.mean(np.square(np.square(values)), 0) / 3  # 1 for a normal
        for lag in _LAGS:
            found |= _correlated_at(values, lag, kurtosis, chance)
        for length in lengths:
            found |= _block_means_vary(values, length, kurtosis, chance)
        found[-1] |= _faintly_correlated_together(values, chance)
    return found


def _autocorrelation(values: Array, lag: int) -> Array:
    return np.asarray(np.einsum("ij,ij->j", values[lag:], values[:-lag]) / len(values))


def _correlated_at(values: Array, lag: int, kurtosis: Array, chance: float) -> Array:
    count, width = values.shape
    significant = -ndtri(chance / 2 / width) / np.sqrt(count) + _COINCIDENCE * kurtosis / count
    needed = np.maximum(significant, _LEAST_CORRELATION)
    return np.asarray(np.abs(_autocorrelation(values, lag)) > needed)


def _faintly_correlated_together(values: Array, chance: float) -> bool:
    """Whether lag-1 correlations too faint to show singly add up over the features."""
    count, width = values.shape
    spread = np.einsum("ij,ij->i", values[1:], values[:-1]).std() / width
    excess = _autocorrelation(values, 1).mean() + 1 / count  # the estimate's bias is -1 / count
    p_value = ndtr(-excess * np.sqrt(count) / (spread + 1e-12))
    return bool(excess > _LEAST_MEAN_CORRELATION and p_value < chance)


def _block_means_vary(values: Array, length: int, kurtosis: Array, chance: float) -> Array:
    """The variance-ratio test: whether means of `length` rows vary more than chance allows."""
    count, width = values.shape
    blocks = count // length
    means = values[: blocks * length].reshape(blocks, length, -1).mean(1)
    allowance = 1 + _COINCIDENCE * np.maximum(kurtosis - 1, 0) / count
    ratio = length * means.var(0, ddof=1) / allowance
    significant = chdtrc(blocks - 1, ratio * (blocks - 1)) < chance / width
    return np.asarray(significant & (ratio > _LEAST_VARIANCE_RATIO))
