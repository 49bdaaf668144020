"""Window-limited CUSUM, for a shift in a Gaussian mean: Xie, Moustakides and Xie (2022)."""

import numpy as np

from nncusum_stream.detection.arrays import Array, kernel
from nncusum_stream.detection.codec import Tree
from nncusum_stream.detection.methods.gaussian import ControlChart, Gaussian, LookBack, fit_gaussian
from nncusum_stream.detection.methods.interface import Model, Task

Options = LookBack


@kernel
def statistic(memory: Array, rows: Array, position: int) -> Array:
    """The log-likelihood ratio at the mean of the window before this row.

    `memory` is the window, then its sum. Rows before the first count as the reference's mean.
    """
    out, window = np.zeros(len(rows)), len(memory) - 1
    for i in range(len(rows)):
        oldest, total = memory[(position + i) % window], memory[window]
        for j in range(rows.shape[1]):
            out[i] += total[j] / window * (rows[i, j] - total[j] / window / 2)
            total[j] += rows[i, j] - oldest[j]
            oldest[j] = rows[i, j]
    return out


def _chart(options: Options) -> ControlChart:
    return ControlChart(statistic, options.window + 1, accumulates=True)


def fit(task: Task, options: Options) -> Tree:
    return fit_gaussian(task, _chart(options))


def load(fitted: Tree, options: Options) -> Model:
    return Gaussian(fitted, _chart(options))
