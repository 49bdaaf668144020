"""`hotelling` sees features whose levels no longer go together.

A sensor that slowly parts from its neighbours makes no forecast error, and may stay inside its
own range. This is a MEWMA chart (Lowry and others, 1992): the Mahalanobis distance of the levels'
running mean.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nncusum_stream.detection.alarms.onset import Cause, length_of_shift
from nncusum_stream.detection.numerics.arrays import Array, kernel
from nncusum_stream.detection.numerics.imputation import whiten_with_gaps
from nncusum_stream.detection.numerics.whitening import Whitener
from nncusum_stream.detection.scorers.format_1.forecast import Channels
from nncusum_stream.detection.scorers.interface import Limit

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
