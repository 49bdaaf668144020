"""A cycle's usual shape: each feature's level and spread in each bin of its phase."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from nncusum_stream.detection.numerics.arrays import Array, singles
from nncusum_stream.detection.numerics.robust import means, medians, quantiles, robust_spread

# All by judgement.
_FOLDS = 4
_MEAN_WIDTHS = (3, 7, 15, 31, 63)  # in bins. Held-out turns choose among these smoothings
_MEDIAN_WIDTHS = (7, 21)  # which keep the edges of a job
_NOISE = 3  # spreads
_JITTERS = (1, 3, 8)  # bins by which an edge may be early or late
_LEAST_JITTER = 0.25  # of the step to a neighbouring bin, since a phase is never exact
_LEAST_SPREAD = 0.1  # of the errors' mean size
_REWEIGHTINGS = 3
_LARGEST_SIZE = 4  # spreads, in fitting the spread
_MOST_ROWS = 4000  # likewise
_MEAN_SIZE = np.sqrt(2 / np.pi)  # derived: of a standard normal


class Phases(NamedTuple):
    """Where in a cycle each row of a reference is."""

    turns: Array
    bins: Array
    bin_count: int

    @classmethod
    def at(cls, positions: Array, count: int) -> "Phases":
        """`positions` are in bins since any start, with whole numbers at the bins' centres."""
        turns, bins = np.divmod(np.floor(positions + 0.5).astype(np.int64), count)
        return cls(np.unique(turns, return_inverse=True)[1], bins, count)


class CycleShape(NamedTuple):
    level: Array  # (bins, features)
    errors: Array  # (rows, features), each from a level that never saw its turn
    unexplained: Array  # per feature, the errors' share of its variance


def fit_shape(values: Array, phases: Phases) -> CycleShape:
    table = _by_turn_and_bin(values, phases)
    fold_of_turn = np.arange(len(table)) % _FOLDS
    folds = range(min(_FOLDS, len(table)))
    centre = np.nan_to_num(medians(values))
    held_out = [_smoothings(_usual_turn(table[fold_of_turn != f], centre)) for f in folds]
    whole = _smoothings(_usual_turn(table, centre))

    # An incident must count the same with the cycle and without, so both are cut off alike.
    largest = np.abs(whole[0] - centre).max(0) + _NOISE * robust_spread(values - centre)
    level, errors = whole[0].copy(), np.zeros_like(values)
    least = np.full(values.shape[1], np.inf)
    for smoothed, by_fold in zip(whole, zip(*held_out, strict=True), strict=True):
        these = values - np.array(by_fold)[fold_of_turn[phases.turns], phases.bins]
        loss = means(np.minimum(np.abs(these), largest) ** 2)
        better = loss < least
        level[:, better], errors[:, better] = smoothed[:, better], these[:, better]
        least = np.minimum(loss, least)
    bounded = np.clip(values - centre, -largest, largest)
    variance = means((bounded - means(bounded)) ** 2)
    return CycleShape(singles(level), errors, (least + 1e-12) / (variance + 1e-12))


def fit_spread(shape: CycleShape, bins: Array) -> Array:
    """(bins, features). Noise may grow with the level, and near an edge whose timing varies."""
    spread = np.empty_like(shape.level)
    for j, (level, errors) in enumerate(zip(shape.level.T, shape.errors.T, strict=True)):
        steps = [_step_within(level, jitter) for jitter in _JITTERS]
        terms = np.column_stack([np.ones_like(level), level - level.min(), *steps])
        rows = np.flatnonzero(np.isfinite(errors))
        rows = np.random.default_rng(0).permutation(rows)[:_MOST_ROWS]
        sizes, at = np.abs(errors[rows]) / _MEAN_SIZE, bins[rows]
        fitted = np.full(len(level), max(quantiles(sizes, 0.95), sizes.mean(), 1e-4))
        for _ in range(_REWEIGHTINGS):
            relative = np.minimum(sizes / fitted[at], _LARGEST_SIZE)
            fitted = terms @ optimize.nnls(terms[at] / fitted[at, None], relative)[0]
            fitted = np.maximum(fitted, max(_LEAST_SPREAD * sizes.mean(), 1e-4))
        spread[:, j] = np.maximum(fitted, _LEAST_JITTER * steps[0])
    return spread


def _step_within(level: Array, bins: int) -> Array:
    """The farthest that the level moves within so many bins either way."""
    highest = ndimage.maximum_filter1d(level, 2 * bins + 1, mode="wrap")
    lowest = ndimage.minimum_filter1d(level, 2 * bins + 1, mode="wrap")
    return np.asarray(np.maximum(highest - level, level - lowest))


def _by_turn_and_bin(values: Array, phases: Phases) -> Array:
    """(turns, bins, features): the mean of the rows there, or NaN."""
    cells = phases.turns * phases.bin_count + phases.bins
    size = (phases.turns.max() + 1) * phases.bin_count
    table = np.full((size, values.shape[1]), np.nan, np.float32)
    for j, column in enumerate(values.T):
        present = np.isfinite(column)
        counts = np.bincount(cells[present], minlength=size)
        sums = np.bincount(cells[present], column[present], size)
        np.divide(sums, counts, out=table[:, j], where=counts > 0)
    return table.reshape(-1, phases.bin_count, values.shape[1])


def _usual_turn(table: Array, centre: Array) -> Array:
    """(bins, features). Bins that were never seen lie on a line between their neighbours.

    It is a winsorised mean, since the median of a rare count is 0 whatever its rate.
    """
    count = table.shape[1]
    level = medians(table) if len(table) else np.full(table.shape[1:], np.nan, np.float32)
    if len(table) > 2:
        errors = table - level
        largest = _NOISE * robust_spread(errors.reshape(-1, table.shape[2]))
        level = singles(level + means(np.clip(errors, -largest, largest)))
    for j in np.flatnonzero(np.isnan(level).any(0)):
        seen = np.flatnonzero(np.isfinite(level[:, j]))
        if len(seen):
            level[:, j] = np.interp(np.arange(count), seen, level[seen, j], period=count)
        else:
            level[:, j] = centre[j]
    return level


def _smoothings(level: Array) -> list[Array]:
    widest = len(level) // 4
    by_mean = (
        ndimage.uniform_filter1d(level, width, 0, mode="wrap")
        for width in _MEAN_WIDTHS
        if width <= widest
    )
    by_median = (
        np.column_stack([ndimage.median_filter(c, width, mode="wrap") for c in level.T])
        for width in _MEDIAN_WIDTHS
        if width <= widest
    )
    return [level, *by_mean, *by_median]
