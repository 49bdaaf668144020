"""Window-limited generalised likelihood ratio, for a shift in a Gaussian mean."""

import numpy as np

from nncusum_stream.detection.arrays import Array, kernel
from nncusum_stream.detection.codec import Tree
from nncusum_stream.detection.methods.gaussian import ControlChart, Gaussian, LookBack, fit_gaussian
from nncusum_stream.detection.methods.interface import Model, Task

Options = LookBack


@kernel
def statistic(sums: Array, rows: Array, position: int) -> Array:
    """The most, over starts in the window, of the squared sum since that start over its length."""
    out, window = np.zeros(len(rows)), len(sums)
    for i in range(len(rows)):
        now = position + i
        for j in range(rows.shape[1]):
            sums[now % window, j] = 0
        for length in range(1, min(window, now + 1) + 1):
            total, square = sums[(now + 1 - length) % window], 0.0
            for j in range(len(total)):
                total[j] += rows[i, j]
                square += total[j] * total[j]
            out[i] = max(out[i], square / length)
    return out


def _chart(options: Options) -> ControlChart:
    return ControlChart(statistic, options.window, accumulates=False)


def fit(task: Task, options: Options) -> Tree:
    return fit_gaussian(task, _chart(options))


def load(fitted: Tree, options: Options) -> Model:
    return Gaussian(fitted, _chart(options))
