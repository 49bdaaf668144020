"""EWMA charts (Roberts, 1959): a running mean for each feature, m = m + (x - m) / memory."""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, least, most, singles


class Chart(NamedTuple):
    """One value per feature in each array."""

    centre: Array
    rate: Array  # one over the memory
    lowest: Array  # inputs are cut off here, after centring
    highest: Array
    below: Array  # one over the distance to each limit; 0 where there is none
    above: Array

    @classmethod
    def around(cls, centre: Array, memory: Array | float) -> "Chart":
        """With limits of 1 and no cut-off, so that its ratios are the running means."""
        ones = np.ones(len(centre), np.float32)
        return cls(
            singles(centre), singles(ones / memory), ones * -np.inf, ones * np.inf, ones, ones
        )

    def with_limits(self, below: Array, above: Array) -> "Chart":
        return self._replace(below=singles(1 / below), above=singles(1 / above))

    def start(self) -> Array:
        return np.zeros(len(self.centre), np.float32)

    def run(self, means: Array, values: Array) -> Array:
        """(rows, features): each running mean as a signed ratio to its limit."""
        return _run(self, means, values)

    def on_reference(self, values: Array) -> Array:
        """The running means at each feature's readings, with NaN between them."""
        return np.asarray(self.run(self.start(), values) + 0 * values)


@kernel
def advance(chart: Chart, j: int, mean: float, value: float) -> tuple[float, float]:
    """One feature's next running mean, and its ratio. A missing value changes nothing."""
    bounded = least(most(value - chart.centre[j], chart.lowest[j]), chart.highest[j])
    mean = mean if np.isnan(value) else mean + chart.rate[j] * (bounded - mean)
    return mean, mean * (chart.above[j] if mean > 0 else chart.below[j])


@kernel
def _run(chart: Chart, means: Array, values: Array) -> Array:
    ratios = np.empty_like(values)
    for i in range(len(values)):
        for j in range(len(means)):
            means[j], ratios[i, j] = advance(chart, j, means[j], values[i, j])
    return ratios
