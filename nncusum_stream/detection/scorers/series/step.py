"""`step` sees a feature leave its recent level, wherever that level is.

It is an EWMA chart on the median of the last three values less the anchor, so one stray value does
nothing. Where the reference's shocks have a heavy tail, one of them looks just like a step. The
limit is then the largest that a power law gives within the ARL, and `push` does the work.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> noise = np.random.default_rng(0).normal(size=4000)
>>> rows = noise + np.roll(noise, 1)
>>> rows[3500:] += 10
>>> calibrate(rows[:3000]).detector().update(rows[3000:])[0].triggered_by
'step'
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, singles
from nncusum_stream.detection.scorers.series.charts import limits
from nncusum_stream.detection.scorers.series.charts.ewma import Chart
from nncusum_stream.detection.scorers.series.charts.sudden import SuddenChart, SuddenState
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations
from nncusum_stream.detection.scorers.series.reference import Reference

# Chosen on the series.
_MEMORY = 4  # readings
_MARGIN = 1.2
_LARGEST_INPUT = 2.0  # in limits
_LARGEST_INPUT_OF_MANY = 1.5  # among many features some shock is always large, and `together` helps
_MANY_FEATURES = 5

# By judgement.
_SEARCHED = 60  # readings in which the onset is looked for
_STRAYS_IN_A_ROW = 8
_RESPONSE_READINGS = 4 * _MEMORY
_LEAST_LIMIT = 1e-3  # for a feature that keeps exactly to its cycle
_STRAY_MARGIN = 1.5


@dataclass(frozen=True)
class Step:
    name: ClassVar[str] = "step"

    chart: SuddenChart

    @classmethod
    def fit(cls, reference: Reference) -> Self:
        steps, chance = reference.rows.step, reference.chances
        chart = Chart.around(np.zeros(steps.shape[1]), _MEMORY)
        running = chart.on_reference(steps)
        peak = limits.part_peaks(np.abs(running))[-1]
        in_theory = np.maximum(*limits.student_limits(running, _MEMORY, chance))
        growth = limits.power_growth(steps, chance, reference.tail_power)
        margin = _MARGIN * limits.short_reference_margin(steps)
        seen = peak * margin * growth
        unseen = reference.unseen_shock(chance) * _response(chart, reference.inputs.forecast.decay)
        limit = np.max([in_theory, seen, unseen, strays_limit(reference, _MEMORY)], 0)
        chart = with_shocks_cut_off(chart, limit * reference.burst_margin, reference)
        return cls(SuddenChart(chart, limits.part_length(len(steps))))

    def start(self) -> SuddenState:
        return self.chart.start()

    def score(self, state: SuddenState, rows: Deviations) -> Array:
        return self.chart.run(state, rows.step, rows.position)

    def length(self, recent: Deviations, feature: int) -> int:
        return length_of_step(recent.level[:, feature])


def _response(chart: Chart, decay: Array) -> Array:
    """How far a shock of 1 carries the chart. The median passes over the shock's own row."""
    ages = np.r_[1, 1:_RESPONSE_READINGS]
    return np.asarray(chart.on_reference(singles(decay ** ages[:, None])).max(0))


def with_shocks_cut_off(chart: Chart, limit: Array, reference: Reference) -> Chart:
    """The chart with this limit. In a heavy-tailed feature, one shock cannot carry it there."""
    heavy = reference.heavy_tailed & ~reference.mostly_still
    largest = _LARGEST_INPUT_OF_MANY if len(limit) >= _MANY_FEATURES else _LARGEST_INPUT
    cut_off = singles(np.where(heavy, largest * limit, np.inf))
    return chart.with_limits(limit, limit)._replace(lowest=-cut_off, highest=cut_off)


def strays_limit(reference: Reference, memory: float) -> Array:
    """In a feature that is mostly still, strays are all there is, and a few may come together."""
    reach = _STRAY_MARGIN * (1 - (1 - 1 / memory) ** _STRAYS_IN_A_ROW)
    largest = np.nan_to_num(np.abs(reference.rows.level)).max(0)
    return np.maximum(np.where(reference.mostly_still, reach * largest, 0), _LEAST_LIMIT)


def length_of_step(values: Array) -> int:
    """The rows since the split of the latest readings into two means that differ most."""
    present = np.flatnonzero(np.isfinite(values))[-_SEARCHED:]
    if len(present) < 2:
        return 1
    before, count = np.arange(1, len(present)), len(present)
    sums = np.cumsum(values[present] - values[present].mean())[:-1]
    first = int(np.argmax(np.abs(sums) / np.sqrt(before * (count - before)))) + 1
    return int(len(values) - present[first])
