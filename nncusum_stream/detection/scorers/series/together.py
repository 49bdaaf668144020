"""`together` sees several features step at once, though none steps far enough to count alone.

Each feature has a quick chart as in `step`, with a low limit: somewhat above its usual peaks in the
reference. The statistic is the k-th highest of them, a scan statistic in the manner of Mei (2011).
k is the least number that independent features do not reach by chance.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> noise = np.random.default_rng(0).standard_t(3, size=(4000, 8))
>>> rows = noise + np.roll(noise, 1, 0) + np.roll(noise, 2, 0)
>>> rows[3500:] += 25
>>> calibrate(rows[:3000]).detector().update(rows[3000:])[0].triggered_by
'together'
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import bdtrc

from nncusum_stream.detection.numerics.arrays import Array, kernel
from nncusum_stream.detection.scorers.series.charts import limits
from nncusum_stream.detection.scorers.series.charts.ewma import Chart
from nncusum_stream.detection.scorers.series.charts.sudden import SuddenChart, SuddenState
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations
from nncusum_stream.detection.scorers.series.reference import Reference
from nncusum_stream.detection.scorers.series.step import length_of_step, strays_limit

# Chosen on the series.
_MEMORY = 2  # readings
_USUAL_PEAK = 0.8  # the quantile of the parts' peaks; the highest may be incidents
_MARGIN = 1.5
_FEWEST = 3
_SMOOTHNESS = 10  # rows over their limits that count as one alarm

_LEAST_DUTY = 1e-3  # by judgement: the share of its rows in which a feature is over its low limit


@dataclass(frozen=True)
class Together:
    name: ClassVar[str] = "together"

    chart: SuddenChart
    count: int  # k

    @classmethod
    def fit(cls, reference: Reference) -> Self | None:
        steps = reference.rows.step
        width = steps.shape[1]
        chart = Chart.around(np.zeros(width), _MEMORY)
        running = chart.on_reference(steps)
        peaks = limits.part_peaks(np.abs(running))
        usual = np.quantile(peaks, _USUAL_PEAK, 0, method="higher")
        seen = _MARGIN * usual * limits.short_reference_margin(steps)
        limit = np.maximum(seen, strays_limit(reference, _MEMORY))
        duty = max(float(np.mean(np.abs(running) > limit)), _LEAST_DUTY)
        for count in range(_FEWEST, width + 1):
            if bdtrc(count - 1, width, duty) < _SMOOTHNESS * width * reference.chance:
                chart = chart.with_limits(limit, limit)
                return cls(SuddenChart(chart, limits.part_length(len(steps))), count)
        return None

    def start(self) -> SuddenState:
        return self.chart.start()

    def score(self, state: SuddenState, rows: Deviations) -> Array:
        return _cut_to_kth(self.chart.run(state, rows.step, rows.position), self.count)

    def length(self, recent: Deviations, feature: int) -> int:
        return length_of_step(recent.level[:, feature])


@kernel
def _cut_to_kth(ratios: Array, count: int) -> Array:
    """The ratios of rows in which `count` features are over their limits, and 0 in the others."""
    for i in range(len(ratios)):
        over = 0
        for ratio in ratios[i]:
            over += abs(ratio) > 1
        if over < count:
            for j in range(ratios.shape[1]):
                ratios[i, j] = 0
    return ratios
