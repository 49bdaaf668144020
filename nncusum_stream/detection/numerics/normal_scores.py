"""Normal scores: each feature mapped through its reference quantiles to a standard normal."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from nncusum_stream.detection.numerics.arrays import Array, kernel, least, most

_KNOTS = 32  # by judgement: each costs time on every value
_LARGEST_SCORE = 1e4  # derived: its square, summed over the most features, still fits float32
_STEEPEST = 1e20  # derived: finite in float32, where two knots all but coincide


class NormalScores(NamedTuple):
    """A rising broken line per feature: its lowest score, and (knots, features) of segments."""

    lowest: Array
    knots: Array
    lengths: Array
    slopes: Array


def fit_scores(rows: Array) -> NormalScores:
    """Tied values share their middle rank. Beyond its range the line goes on at slope 1."""
    lowest = np.zeros(rows.shape[1], np.float32)
    knots, lengths, slopes = np.zeros((3, _KNOTS, rows.shape[1]), np.float32)
    for j, column in enumerate(rows.T):
        ordered = np.sort(column[np.isfinite(column)])
        if not len(ordered):
            ordered = np.zeros(1, np.float32)
        count = len(ordered)
        even_scores = np.linspace(-1, 1, _KNOTS) * ndtri(1 - 0.5 / count)
        at = np.unique(ordered[(ndtr(even_scores) * count).astype(int)])
        middle_ranks = (np.searchsorted(ordered, at) + np.searchsorted(ordered, at, "right")) / 2
        scores = ndtri(middle_ranks / count)
        lowest[j] = scores[0]
        knots[: len(at), j] = at
        lengths[: len(at), j] = np.r_[np.diff(at), _LARGEST_SCORE]
        slopes[: len(at), j] = np.r_[np.minimum(np.diff(scores) / np.diff(at), _STEEPEST), 1]
    return NormalScores(lowest, knots, lengths, slopes)


@kernel
def to_scores(table: NormalScores, rows: Array) -> Array:
    """Scores of the first columns of `rows`, as many as the table has. NaN stays NaN.

    Adding up every segment is quicker than searching for the right one.
    """
    lowest, knots, lengths, slopes = table
    out = np.empty((len(rows), len(lowest)), np.float32)
    zero = np.float32(0)
    for i in range(len(rows)):
        for j in range(len(lowest)):
            below = max(min(rows[i, j] - knots[0, j], zero), np.float32(-_LARGEST_SCORE))
            out[i, j] = lowest[j] + below + zero * rows[i, j]  # the last term carries a NaN
        for k in range(_KNOTS):
            for j in range(len(lowest)):
                along = least(most(rows[i, j] - knots[k, j], zero), lengths[k, j])
                out[i, j] += slopes[k, j] * along
    return out
