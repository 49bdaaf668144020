"""When a change began and which features made it, by generalised likelihood ratios."""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.numerics.arrays import Array

# All by judgement, and held to naming the right feature in 95% of changes by
# `tests/detection/test_default_method.py`. Evidence is in log-likelihood.
_LARGEST_VALUE = 8
_LARGEST_IN_A_SUM = 4
_LEAST_VARIANCE = 0.002
_COST_OF_A_VARIANCE = 3  # twice the evidence that fitting a second parameter must add
_FEWEST_TO_MOVE_TOGETHER = 5  # features
_TOGETHER_NOISE, _TOGETHER_WEIGHT = 2, 0.25
_PLAIN = 5  # above twice the noise, in one feature; twice as much in all
_RUN_LENGTHS_BACK, _ROWS_BACK = 3, 100  # the onset is looked for this far back
_NEARLY_ALL = 0.9  # of the rows kept
_FEWEST_FOR_A_CORRELATION = 30  # rows
_LEAST_SHARE = 1 / 20  # of the first column's evidence

_MEAN_SIZE = np.sqrt(2 / np.pi)  # derived: of a standard normal


class Cause(NamedTuple):
    length: int  # rows from the onset to the alarm, both included
    evidence: Array  # for each column

    @property
    def responsible(self) -> Array:
        """Flags for the columns whose evidence is worth a mention."""
        return np.asarray(self.evidence > _LEAST_SHARE * self.evidence.max())


class CrossingContext(NamedTuple):
    """A crossing that is to be explained."""

    recent: Block  # the rows up to it
    scorer: str
    run_length: int


def length_of_shift(series: Array) -> int:
    """How many of the last values of a centred series are most plainly above 0."""
    return int((np.cumsum(series[::-1]) / np.sqrt(1 + np.arange(len(series)))).argmax()) + 1


def locate(
    scores: Array, whitened: Array, run_length: int, least_variance: Array | float = 0.0
) -> Cause:
    """The change that ends the recent rows, which are standard normal while nothing changes.

    `run_length` is how long the CUSUM took to cross. It stands when no better onset shows, as
    when only the relations between features have changed. `least_variance` keeps a run of equal
    values from surprising, in a feature that has many ties.
    """
    noise = 1 + np.log(scores.shape[1]) / 2  # about the most evidence among unchanged features
    plain = 2 * noise + _PLAIN
    # Whitening spreads one feature's change over its relatives, so each view is needed.
    alone = _evidence_by_age(scores, least_variance)
    given_others = _evidence_by_age(whitened, least_variance)
    evidence = (alone + given_others) / 2
    total = np.maximum(evidence - noise, 0).sum(1) + _evidence_together(scores)

    length = int(total[: _RUN_LENGTHS_BACK * run_length + _ROWS_BACK].argmax()) + 1
    is_plain = evidence[length - 1].max() > plain or total[length - 1] > 2 * plain
    began_earlier = length > _NEARLY_ALL * len(scores) and run_length > length
    if began_earlier or not is_plain:
        length = run_length

    window = min(length, len(scores))
    parts = evidence[window - 1]
    if parts.max() < plain:
        rows = whitened[-max(window, _FEWEST_FOR_A_CORRELATION) :]
        parts = parts + _evidence_of_correlation(rows, noise)
    return Cause(length, np.maximum(parts - min(noise, parts.max() / 2), 0))


def _evidence_by_age(values: Array, least_variance: Array | float = 0.0) -> Array:
    """Log-likelihood ratios (rows, features) for a change in standard normal `values`.

    Row k supposes that the last k + 1 values have another mean, or another mean and variance.
    """
    newest_first = np.clip(values[::-1], -_LARGEST_VALUE, _LARGEST_VALUE).astype(np.float64)
    counts = np.maximum(np.cumsum(np.isfinite(newest_first), 0), 1)
    mean = np.nancumsum(newest_first, 0) / counts
    square = np.nancumsum(newest_first**2, 0) / counts
    scatter = square - mean**2
    variance = np.maximum(shrunk_variance(scatter, counts) + _LEAST_VARIANCE, least_variance)
    in_mean = counts * mean**2
    in_both = counts * (square - np.minimum(1, scatter / variance) - np.log(variance))
    return np.asarray(np.maximum(in_mean, in_both - _COST_OF_A_VARIANCE) / 2)


def shrunk_variance(scatter: Array | float, count: Array | int) -> Array:
    """The variance of `count` values, pulled toward 1 as if by two more."""
    return np.asarray((count * np.maximum(scatter, 0) + 2) / (count + 1))


def _evidence_together(scores: Array) -> Array:
    """By age, for all features moving a little in level or in size."""
    count, width = scores.shape
    total = np.zeros(count)
    if width >= _FEWEST_TO_MOVE_TOGETHER:
        for values in (scores, np.abs(scores) - _MEAN_SIZE):
            bounded = np.clip(values, -_LARGEST_IN_A_SUM, _LARGEST_IN_A_SUM)
            together = np.nansum(bounded, 1, keepdims=True) / np.sqrt(width)
            total += np.maximum(_evidence_by_age(together)[:, 0] - _TOGETHER_NOISE, 0)
    return _TOGETHER_WEIGHT * total


def _evidence_of_correlation(whitened: Array, noise: float) -> Array:
    """Each feature's evidence of being correlated with others, which after whitening is new."""
    values = np.nan_to_num(np.clip(whitened, -_LARGEST_IN_A_SUM, _LARGEST_IN_A_SUM))
    values = values - values.mean(0)
    values /= values.std(0) + 1e-6
    pairs = (values.T @ values) ** 2 / (2 * len(values))
    np.fill_diagonal(pairs, 0)
    return np.asarray(np.maximum(pairs - noise, 0).sum(1))
