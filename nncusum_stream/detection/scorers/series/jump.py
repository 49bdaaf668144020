"""`jump` sees a smooth feature, such as a tank's level, move in one row as far as it does in many.

Such a feature wanders far from its recent level by itself, so `step` would need a much larger move.
This is a Shewhart chart on the change in the median of the last three values, so one stray value
does nothing. Where shocks have a heavy tail, the limit is the largest that a power law gives.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> noise = np.random.default_rng(0).normal(size=4000)
>>> rows = np.convolve(noise, 0.97 ** np.arange(200))[:4000]
>>> rows[3500:] += 12
>>> calibrate(rows[:3000]).detector().update(rows[3000:])[0].triggered_by
'jump'
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel
from nncusum_stream.detection.scorers.series.charts import limits
from nncusum_stream.detection.scorers.series.charts.ewma import Chart
from nncusum_stream.detection.scorers.series.charts.sudden import SuddenChart, SuddenState
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations
from nncusum_stream.detection.scorers.series.reference import Reference

# Chosen on the series.
_MARGIN = 1.5
_LEAST_LIMIT = 3.0  # standard deviations, if the feature is unsettled

_SMOOTH = 0.8  # by judgement: the least decay. Below it, `step` sees as small a move


@dataclass
class State:
    medians: Array  # each feature's latest
    chart: SuddenState


@dataclass(frozen=True)
class Jump:
    name: ClassVar[str] = "jump"

    chart: SuddenChart

    @classmethod
    def fit(cls, reference: Reference) -> Self | None:
        smooth = reference.measured & (reference.inputs.forecast.decay > _SMOOTH)
        if not smooth.any():
            return None
        rows, chance = reference.rows, reference.chances
        jumps = _jumps(np.full(len(smooth), np.nan, np.float32), rows.level, rows.step, rows.anchor)
        peak = limits.part_peaks(np.abs(jumps))[-1]
        growth = np.maximum(
            limits.normal_growth(jumps, chance),
            limits.power_growth(jumps, chance, reference.tail_power),
        )
        seen = peak * growth * _MARGIN * limits.short_reference_margin(jumps)
        unseen = reference.unseen_shock(chance) * reference.inputs.forecast.decay  # a row later
        limit = np.max([seen, unseen, _LEAST_LIMIT * reference.unsettled], 0)
        limit = np.where(smooth & (limit > 0), limit, np.inf)
        chart = Chart.around(np.zeros(len(smooth)), memory=1).with_limits(limit, limit)
        return cls(SuddenChart(chart, limits.part_length(len(jumps))))

    def start(self) -> State:
        chart = self.chart.start()
        return State(np.full_like(chart.means, np.nan), chart)

    def score(self, state: State, rows: Deviations) -> Array:
        jumps = _jumps(state.medians, rows.level, rows.step, rows.anchor)
        return self.chart.run(state.chart, jumps, rows.position)

    def length(self, recent: Deviations, feature: int) -> int:
        """The median is one reading late."""
        readings = np.flatnonzero(np.isfinite(recent.level[:, feature]))[-2:]
        return int(len(recent.level) - readings[0]) if len(readings) else 1


@kernel
def _jumps(medians: Array, level: Array, step: Array, anchor: Array) -> Array:
    """NaN where there is no reading, or no past to compare it with."""
    jumps = np.empty_like(level)
    for i in range(len(level)):
        for j in range(len(medians)):
            median = step[i, j] + anchor[i, j]
            jumps[i, j] = median - medians[j]
            medians[j] = medians[j] if np.isnan(level[i, j]) else median
    return jumps
