"""What the sudden scorers share: a chart against the recent past, whose limit keeps up.

The limit starts from the reference's peaks and never falls below that. It rises with the stream's
own: with the two highest peaks of the latest blocks of rows. Each block counts as a little above
the present limit at most, so an incident teaches it little and a habit teaches it soon.
"""

from dataclasses import dataclass

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, least, most
from nncusum_stream.detection.scorers.series.charts.ewma import Chart, advance

# All chosen on the series.
_BLOCKS = 48
_MARGIN = 1.3
_OF_HIGHEST = 0.8  # the highest peak counts for this much, since it may be an incident
_LARGEST_RISE = 1.5


@dataclass
class SuddenState:
    means: Array
    peaks: Array  # (blocks, features), as ratios to the reference's limit; a ring
    raised: Array  # each present limit, in the reference's


@dataclass(frozen=True)
class SuddenChart:
    chart: Chart
    block: int  # in rows

    def start(self) -> SuddenState:
        means = self.chart.start()
        return SuddenState(means, np.zeros((_BLOCKS, len(means)), np.float32), np.ones_like(means))

    def run(self, state: SuddenState, values: Array, position: int) -> Array:
        """(rows, features): each running mean as a signed ratio to its present limit."""
        return _run(
            self.chart, self.block, state.means, state.peaks, state.raised, values, position
        )


@kernel
def _run(
    chart: Chart,
    block: int,
    means: Array,
    peaks: Array,
    raised: Array,
    values: Array,
    position: int,
) -> Array:
    ratios, largest = np.empty_like(values), np.float32(_LARGEST_RISE / _MARGIN)
    for i in range(len(values)):
        current = peaks[(position + i) // block % _BLOCKS]
        if (position + i) % block == 0:
            _raise(peaks, raised)
            current[:] = 0
        for j in range(len(means)):
            means[j], ratio = advance(chart, j, means[j], values[i, j])
            current[j] = most(current[j], least(abs(ratio), largest * raised[j]))
            ratios[i, j] = np.float32(0) if np.isnan(values[i, j]) else ratio / raised[j]
    return ratios


@kernel
def _raise(peaks: Array, raised: Array) -> None:
    for j in range(len(raised)):
        highest = second = np.float32(0)
        for peak in peaks[:, j]:
            second = most(second, least(peak, highest))
            highest = most(highest, peak)
        usual = most(second, np.float32(_OF_HIGHEST) * highest)
        raised[j] = most(np.float32(1), np.float32(_MARGIN) * usual)
