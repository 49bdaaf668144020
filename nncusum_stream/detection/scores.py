"""Normal scores: each feature mapped through its reference quantiles to a standard normal."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from nncusum_stream.detection.arrays import Array, kernel, singles

_KNOTS = 32
_LARGEST_SCORE = 1e4


class NormalScores(NamedTuple):
    """A rising broken line per feature, as (features, knots) arrays padded with infinity."""

    knots: Array
    scores: Array
    slopes: Array  # to the right of each knot


def fit_scores(rows: Array) -> NormalScores:
    """Tied values share their middle rank. Beyond its range the line goes on at slope 1."""
    knots = np.full((rows.shape[1], _KNOTS), np.inf, np.float32)
    scores, slopes = np.zeros_like(knots), np.ones_like(knots)
    for j, column in enumerate(rows.T):
        ordered = np.sort(column[np.isfinite(column)])
        if not len(ordered):
            ordered = np.zeros(1, np.float32)
        count = len(ordered)
        grid = np.linspace(-1, 1, _KNOTS) * ndtri(1 - 0.5 / count)
        at = np.unique(ordered[(ndtr(grid) * count).astype(int)])
        ranks = np.searchsorted(ordered, at) + np.searchsorted(ordered, at, "right")
        knots[j, : len(at)] = at
        scores[j, : len(at)] = heights = ndtri(ranks / 2 / count)
        slopes[j, : len(at) - 1] = np.minimum(np.diff(heights) / np.diff(at), 1e20)
    return NormalScores(knots, scores, singles(slopes))


@kernel
def to_scores(table: NormalScores, rows: Array) -> Array:
    """Scores of the first `len(table.knots)` columns of `rows`. NaN stays NaN."""
    out = np.empty((len(rows), len(table.knots)), np.float32)
    for j in range(len(table.knots)):
        for i in range(len(rows)):
            value, k = rows[i, j], 0
            for step in (16, 8, 4, 2, 1):
                k += step * (table.knots[j, k + step] <= value)
            past = value - table.knots[j, k]
            score = table.scores[j, k] + past * (table.slopes[j, k] if past > 0 else np.float32(1))
            out[i, j] = np.sign(score) * _LARGEST_SCORE if abs(score) > _LARGEST_SCORE else score
    return out
