"""Multivariate exponentially weighted moving average: Lowry and others (1992)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from nncusum_stream.detection.arrays import Array, kernel
from nncusum_stream.detection.codec import Tree
from nncusum_stream.detection.methods.gaussian import ControlChart, Gaussian, fit_gaussian
from nncusum_stream.detection.methods.interface import Model, Task


@dataclass(frozen=True)
class Options:
    rate: float = 0.1  # r

    def __post_init__(self) -> None:
        if not 0 < self.rate <= 1:
            raise ValueError(f"rate is {self.rate}; it must be above 0 and at most 1")


@kernel
def statistic(rate: float, memory: Array, rows: Array, position: int) -> Array:
    out, mean = np.zeros(len(rows)), memory[0]
    for i in range(len(rows)):
        for j in range(len(mean)):
            mean[j] += rate * (rows[i, j] - mean[j])
            out[i] += mean[j] * mean[j]
        out[i] /= rate * (1 - (1 - rate) ** (2.0 * (position + i + 1))) / (2 - rate)
    return out


def _chart(options: Options) -> ControlChart:
    return ControlChart(partial(statistic, float(options.rate)), 1, accumulates=False)


def fit(task: Task, options: Options) -> Tree:
    return fit_gaussian(task, _chart(options))


def load(fitted: Tree, options: Options) -> Model:
    return Gaussian(fitted, _chart(options))
