"""Hotelling CUSUM: half the squared Mahalanobis distance, less its mean on the reference."""

from dataclasses import dataclass

import numpy as np

from nncusum_stream.detection.arrays import Array, kernel
from nncusum_stream.detection.codec import Tree
from nncusum_stream.detection.methods.gaussian import ControlChart, Gaussian, fit_gaussian
from nncusum_stream.detection.methods.interface import Model, Task


@dataclass(frozen=True)
class Options:
    """It has none."""


@kernel
def statistic(memory: Array, rows: Array, position: int) -> Array:
    out = np.zeros(len(rows))
    for i in range(len(rows)):
        for value in rows[i]:
            out[i] += value * value / 2
    return out


def _chart(options: Options) -> ControlChart:
    return ControlChart(statistic, 0, accumulates=True)


def fit(task: Task, options: Options) -> Tree:
    return fit_gaussian(task, _chart(options))


def load(fitted: Tree, options: Options) -> Model:
    return Gaussian(fitted, _chart(options))
