"""`spread` sees a feature that has become noisier, or quieter.

It is an EWMA chart on the size of the feature's forecast error, |x - forecast|. Each size is cut
off, so it takes many large ones.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> noise = np.random.default_rng(0).normal(size=4000)
>>> rows = noise + np.roll(noise, 1)
>>> rows[3000:] *= 0.1
>>> calibrate(rows[:3000]).detector().update(rows[3000:])[0].triggered_by
'spread'
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.scorers.series.charts.lasting import ChartsState, LastingCharts, Slack
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations
from nncusum_stream.detection.scorers.series.level import length_of_excursion
from nncusum_stream.detection.scorers.series.reference import Reference

# Chosen on the series.
_MARGIN = 1.5
_LEAST_ALLOWANCE = 0.2  # of an unsettled feature's standard deviation, which may dwarf its noise

MEMORY = 40  # by judgement: in readings


@dataclass(frozen=True)
class Spread:
    name: ClassVar[str] = "spread"

    charts: LastingCharts

    @classmethod
    def fit(cls, reference: Reference) -> Self:
        sizes = np.abs(reference.rows.error)
        memory = np.full(sizes.shape[1], MEMORY)
        allowance = _LEAST_ALLOWANCE * reference.unsettled / reference.inputs.forecast.error_scale
        slack = Slack(_MARGIN, allowance)
        return cls(LastingCharts.fit(sizes, memory, reference.chances, reference.measured, slack))

    def start(self) -> ChartsState:
        return self.charts.start()

    def score(self, state: ChartsState, rows: Deviations) -> Array:
        return self.charts.run(state, np.abs(rows.error))

    def length(self, recent: Deviations, feature: int) -> int:
        sizes = np.abs(recent.error[:, feature])
        return length_of_excursion(sizes - self.charts.quick.centre[feature])
