"""One more head for a dependent series: whether the features' levels still go together.

A sensor that slowly parts from its neighbours makes no forecast error, and may stay inside its
own range. Hotelling's distance of the levels' running mean sees it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from nncusum_stream.detection.arrays import Array, kernel, singles
from nncusum_stream.detection.dependence import correlation_times
from nncusum_stream.detection.explanation import length_of_shift
from nncusum_stream.detection.methods.nncusum.bands import running_mean, usual_peak
from nncusum_stream.detection.whitening import Whitener, fill, fit_whitener, whiten

_MEMORY = 64.0
_STILL_OUT = 0.75


class Relation(NamedTuple):
    whitener: Whitener
    watched: Array  # 1 or 0 per feature
    edge: float


def start(relation: Relation) -> Array:
    """The running mean, then a flag for being outside."""
    return np.zeros(len(relation.watched) + 1, np.float32)


def fit_relation(levels: Array, folds: list[Array], watched: Array, arl: float) -> Relation:
    levels = levels * watched
    held_out = [_whitened(fit_whitener(np.delete(levels, f, 0)), levels[f]) for f in folds]
    means = running_mean(np.vstack(held_out) * watched, _MEMORY)
    squares = np.sum(means**2, 1, dtype=np.float64) + 1e-12
    # In theory an F quantile, for as many dimensions and independent values as show. Unequal
    # dimensions make the tail somewhat longer.
    dimensions = np.clip(
        2 * squares.mean() ** 2 / (squares.var() + 1e-30), 1, max(watched.sum(), 1)
    )
    times = np.maximum(correlation_times(means)[1][watched > 0], _MEMORY)
    values = max(len(levels) / times.mean(), 3) if len(times) else 3
    chance = max(np.sqrt(_MEMORY) / (8 * arl), 1e-15)
    in_theory = 1.15 * np.sqrt(squares.mean() * fdtri(dimensions, dimensions * values, 1 - chance))
    edge = max(in_theory, usual_peak(np.sqrt(squares), arl), 0.1)
    return Relation(fit_whitener(levels), singles(watched), float(edge))


def watch(relation: Relation, state: Array, levels: Array) -> Array:
    """Per row, the distance as a fraction of its edge."""
    whitened = _whitened(relation.whitener, levels * relation.watched) * relation.watched
    return _watch(state, whitened, relation.edge)


def locate(relation: Relation, state: Array, levels: Array) -> tuple[int, Array]:
    whitened = _whitened(relation.whitener, levels * relation.watched)
    return length_of_shift(whitened @ state[:-1]), state[:-1].astype(float) ** 2


def _whitened(whitener: Whitener, levels: Array) -> Array:
    return whiten(whitener, fill(whitener, whitener.mean[None], levels, 0, 0))


@kernel
def _watch(state: Array, whitened: Array, edge: float) -> Array:
    heights, mean = np.empty(len(whitened)), state[:-1]
    for i in range(len(whitened)):
        square = 0.0
        for j in range(len(mean)):
            # Cut off, so that it takes many rows to get out, however wild they are.
            mean[j] += (min(max(whitened[i, j], -8 * edge), 8 * edge) - mean[j]) / _MEMORY
            square += mean[j] * mean[j]
        height = np.sqrt(square) / edge
        for j in range(len(mean) if height > 1.3 else 0):
            mean[j] *= 1.3 / height
        state[-1] = height > 1 or (state[-1] > 0 and height > _STILL_OUT)
        heights[i] = max(height, 1.001 * state[-1])
    return heights
