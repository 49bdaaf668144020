"""`hotelling` sees features whose levels no longer go together.

A sensor that slowly parts from its neighbours makes no forecast error, and may stay inside its
own range. This is a MEWMA chart (Lowry and others, 1992): the Mahalanobis distance of the levels'
running mean.

The constants here were chosen on the Tennessee Eastman, SKAB and ASD sets, and on the rates.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> cycle = np.sin(np.arange(3000) / 20)[:, None]
>>> rows = cycle + 0.2 * np.random.default_rng(0).normal(size=(3000, 3))
>>> rows[2500:, 1] += np.linspace(0, 0.6, 500)
>>> calibrate(rows[:2500]).detector().update(rows[2500:])[0].triggered_by
'hotelling'
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import fdtri

from nncusum_stream.detection.alarms.onset import Cause, length_of_shift
from nncusum_stream.detection.numerics.arrays import Array, kernel, singles
from nncusum_stream.detection.numerics.autocorrelation import correlation_times
from nncusum_stream.detection.numerics.imputation import whiten_with_gaps
from nncusum_stream.detection.numerics.whitening import Whitener, fit_whitener
from nncusum_stream.detection.scorers.interface import Limit
from nncusum_stream.detection.scorers.series.forecast import Channels
from nncusum_stream.detection.scorers.series.peaks import running_mean, usual_peak
from nncusum_stream.detection.scorers.series.reference import WANDER, Reference

_MEMORY = 64.0
_STILL_OUT = 0.75
_NEARLY_OUT = 0.8


@dataclass
class HotellingState:
    chart: Array  # the running mean, then a flag for being outside


@dataclass(frozen=True)
class Hotelling:
    name: ClassVar[str] = "hotelling"
    statistics: ClassVar = (Limit(),)

    whitener: Whitener
    watched: Array  # 1 or 0 per feature
    edge: float

    @classmethod
    def fit(cls, reference: Reference) -> Self:
        watched = singles(reference.effective_size >= WANDER / 2)
        levels = reference.held_out.levels * watched
        edge = _fit_edge(levels, reference.folds, watched, reference.task.arl)
        return cls(fit_whitener(levels), watched, edge)

    def start(self) -> HotellingState:
        return HotellingState(np.zeros(len(self.watched) + 1, np.float32))

    def score(self, state: HotellingState, rows: Channels) -> Array:
        return _watch(state.chart, self._whitened(rows) * self.watched, self.edge)[:, None]

    def explain(self, recent: Channels) -> Cause | None:
        state = self.start()
        if self.score(state, recent)[-1, 0] <= _NEARLY_OUT:
            return None
        mean = state.chart[:-1]
        return Cause(length_of_shift(self._whitened(recent) @ mean), mean.astype(float) ** 2)

    def _whitened(self, rows: Channels) -> Array:
        return whiten_with_gaps(self.whitener, rows.levels * self.watched)


def _fit_edge(levels: Array, folds: list[Array], watched: Array, arl: float) -> float:
    held_out = [whiten_with_gaps(fit_whitener(np.delete(levels, f, 0)), levels[f]) for f in folds]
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
    return float(max(in_theory, usual_peak(np.sqrt(squares), arl), 0.1))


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
