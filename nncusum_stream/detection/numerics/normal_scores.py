"""A normal score is a value mapped through its feature's quantiles to a standard normal."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from nncusum_stream.detection.numerics.arrays import Array, as_float32, fast_max, fast_min, kernel

_KNOTS = 32  # measured to matter: each costs time on every value
_MAX_SCORE = 1e4  # derived: its square, summed over the most features, still fits float32
_MAX_SLOPE = 1e20  # derived: finite in float32, where two knots all but coincide
_MANY_ROWS = 16  # measured: from here on it pays to run down the columns


class NormalScores(NamedTuple):
    """NormalScores holds a rising piecewise linear map for each feature."""

    lowest: Array  # (features,): the score at the first knot
    knots: Array  # (knots, features): where each piece begins
    lengths: Array  # (knots, features)
    slopes: Array  # (knots, features)


def fit_scores(rows: Array) -> NormalScores:
    """Fit the maps. Ties share their middle rank, and beyond its range a map has slope 1."""
    knots, ranks = np.zeros((2, _KNOTS, rows.shape[1]))
    counts = np.maximum(np.isfinite(rows).sum(0), 1)
    even_scores = np.linspace(-1, 1, _KNOTS)[:, None] * ndtri(1 - 0.5 / counts)
    places = (ndtr(even_scores) * counts).astype(int)
    for j, column in enumerate(rows.T):
        ordered = np.sort(column[np.isfinite(column)])
        if not len(ordered):
            ordered = np.zeros(1, np.float32)
        knots[:, j] = at = ordered[places[:, j]]
        ranks[:, j] = (ordered.searchsorted(at) + ordered.searchsorted(at, "right")) / 2
    scores, steps = ndtri(ranks / counts), np.diff(as_float32(knots), axis=0)
    # Tied knots give pieces of no length.
    slopes = np.minimum(np.diff(scores, axis=0) / np.where(steps, steps, 1), _MAX_SLOPE)
    last = np.ones_like(scores[:1])
    pieces = knots, np.vstack([steps, _MAX_SCORE * last]), np.vstack([slopes, last])
    return NormalScores(*map(as_float32, (scores[0], *pieces)))


def to_scores(table: NormalScores, rows: Array) -> Array:
    """Return the scores of the first columns of `rows`, as many as the table has. NaN stays NaN.

    Adding up every piece is quicker than searching for the right one. Both kernels do the same
    arithmetic, each with the longer side innermost.
    """
    return (_by_columns if len(rows) >= _MANY_ROWS else _by_rows)(*table, rows)


@kernel
def _below(value: Any, first_knot: Any) -> Any:
    """Return the map's part before its first knot. A NaN is carried through."""
    zero = np.float32(0)
    return fast_min(fast_max(value - first_knot, np.float32(-_MAX_SCORE)), zero) + zero * value


@kernel
def _along(value: Any, knot: Any, length: Any) -> Any:
    """Return how much of one piece lies below the value."""
    return fast_min(fast_max(value - knot, np.float32(0)), length)


@kernel
def _by_rows(lowest: Array, knots: Array, lengths: Array, slopes: Array, rows: Array) -> Array:
    out = np.empty((len(rows), len(lowest)), np.float32)
    for i in range(len(rows)):
        for j in range(len(lowest)):
            out[i, j] = lowest[j] + _below(rows[i, j], knots[0, j])
        for k in range(_KNOTS):
            for j in range(len(lowest)):
                out[i, j] += slopes[k, j] * _along(rows[i, j], knots[k, j], lengths[k, j])
    return out


@kernel
def _by_columns(lowest: Array, knots: Array, lengths: Array, slopes: Array, rows: Array) -> Array:
    out = np.empty((len(rows), len(lowest)), np.float32)
    values, scores = np.empty(len(rows), np.float32), np.empty(len(rows), np.float32)
    for j in range(len(lowest)):
        for i in range(len(rows)):
            values[i] = rows[i, j]
            scores[i] = lowest[j] + _below(rows[i, j], knots[0, j])
        for k in range(_KNOTS):
            slope, knot, length = slopes[k, j], knots[k, j], lengths[k, j]
            for i in range(len(rows)):
                scores[i] += slope * _along(values[i], knot, length)
        for i in range(len(rows)):
            out[i, j] = scores[i]
    return out
