"""`push` sees a feature being driven away from its recent level, also among heavy-tailed shocks.

A shock makes one large forecast error and then dies away as the feature always does. A fault has
to be kept up, so it makes an error in the same direction row after row. This is an EWMA chart on
the median of the last three errors, which one shock cannot move, whatever its size. It is the
residual chart of Alwan and Roberts (1988), made robust.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> noise = np.random.default_rng(0).standard_t(3, size=4000)
>>> rows = np.convolve(noise, 0.5 ** np.arange(50))[:4000]
>>> rows[3500:] += 60
>>> calibrate(rows[:3000]).detector().update(rows[3000:])[0].triggered_by
'push'
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.robust import quantiles
from nncusum_stream.detection.scorers.series.charts import limits
from nncusum_stream.detection.scorers.series.charts.ewma import Chart
from nncusum_stream.detection.scorers.series.charts.sudden import SuddenChart, SuddenState
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations
from nncusum_stream.detection.scorers.series.reference import Reference
from nncusum_stream.detection.scorers.series.step import (
    length_of_step,
    strays_limit,
    with_shocks_cut_off,
)

# Chosen on the series.
_MEMORY = 4  # readings
_MARGIN = 1.3
_SCATTER_POWER = 0.25  # peaks that differ much between the reference's parts will be outdone,
_POWER_OF_WIDTH = 0.1  # and the more features there are, the farther by one of them
_LARGEST_SCATTER = 10

# Chosen on the rates: two shocks side by side do move the median.
_LARGE_SHOCK = 0.997  # a quantile
_USUAL_CHANCE = 1e-7

# Derived: two shocks lie among three errors in so many ways, and hold the median for two readings.
_PAIRS = 3
_RESPONSE = 1 - (1 - 1 / _MEMORY) ** 2


@dataclass(frozen=True)
class Push:
    name: ClassVar[str] = "push"

    chart: SuddenChart

    @classmethod
    def fit(cls, reference: Reference) -> Self:
        pushes, chance = reference.rows.push, reference.chances
        chart = Chart.around(np.zeros(pushes.shape[1]), _MEMORY)
        running = chart.on_reference(pushes)
        peaks = limits.part_peaks(np.abs(running))
        scatter = np.minimum(peaks[-1] / (peaks[len(peaks) // 2] + 1e-9), _LARGEST_SCATTER)
        outdone = scatter ** (_SCATTER_POWER + _POWER_OF_WIDTH * np.log(pushes.shape[1]))
        seen = peaks[-1] * outdone * _MARGIN * limits.short_reference_margin(pushes)
        in_theory = np.maximum(*limits.student_limits(running, _MEMORY, chance))
        shock = np.nan_to_num(quantiles(np.abs(reference.shocks), _LARGE_SHOCK))
        growth = (_USUAL_CHANCE / chance) ** (reference.tail_power / 2)  # it takes two
        two_shocks = shock * growth / np.sqrt(_MEMORY)
        unseen = reference.unseen_shock(np.sqrt(chance / _PAIRS)) * _RESPONSE
        limit = np.max([seen, in_theory, two_shocks, unseen, strays_limit(reference, _MEMORY)], 0)
        chart = with_shocks_cut_off(chart, limit * reference.burst_margin, reference)
        return cls(SuddenChart(chart, limits.part_length(len(pushes))))

    def start(self) -> SuddenState:
        return self.chart.start()

    def score(self, state: SuddenState, rows: Deviations) -> Array:
        return self.chart.run(state, rows.push, rows.position)

    def length(self, recent: Deviations, feature: int) -> int:
        return length_of_step(recent.level[:, feature])
