"""`level` sees a feature that stays above or below what is due, however slowly it got there.

It is an EWMA chart on the value itself. The limits are fixed, so a ramp is never absorbed. The
quick chart's memory is a few times the feature's own, so that one shock dies away within it.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> noise = np.random.default_rng(0).normal(size=(4000, 4))
>>> rows = noise + np.roll(noise, 1, 0)
>>> rows[3000:, 0] += np.linspace(0, 5, 1000)
>>> calibrate(rows[:3000]).detector().update(rows[3000:])[0].triggered_by
'level'
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from nncusum_stream.detection.alarms.onset import length_of_shift
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.scorers.series.charts.lasting import ChartsState, LastingCharts, Slack
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations
from nncusum_stream.detection.scorers.series.reference import Reference

# Chosen on the rates, with heavy-tailed shocks.
_CORRELATION_TIMES = 2
_MEMORIES = 8, 256  # the least and the most, in readings

LEAST_ALLOWANCE = 1.0  # chosen on the series: in standard deviations, if it is unsettled
_LATEST = 8  # by judgement: readings that show which way it went


@dataclass(frozen=True)
class Level:
    name: ClassVar[str] = "level"

    charts: LastingCharts

    @classmethod
    def fit(cls, reference: Reference) -> Self:
        slack = Slack(reference.burst_margin, LEAST_ALLOWANCE * reference.unsettled)
        levels, memory = reference.rows.level, memory_of(reference)
        return cls(LastingCharts.fit(levels, memory, reference.chances, slack=slack))

    def start(self) -> ChartsState:
        return self.charts.start()

    def score(self, state: ChartsState, rows: Deviations) -> Array:
        return self.charts.run(state, rows.level)

    def length(self, recent: Deviations, feature: int) -> int:
        return length_of_excursion(recent.level[:, feature])


def memory_of(reference: Reference) -> Array:
    return np.asarray(np.clip(_CORRELATION_TIMES * reference.correlation_time, *_MEMORIES))


def length_of_excursion(values: Array) -> int:
    """How many of the last rows of a centred series, with gaps, lie to the side of its latest."""
    present = np.flatnonzero(np.isfinite(values))
    if not len(present):
        return 1
    side = np.sign(values[present[-_LATEST:]].sum())
    return int(len(values) - present[-length_of_shift(side * values[present])])
