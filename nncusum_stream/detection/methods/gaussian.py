"""What the paper's four classical baselines share: whitening by the reference, and calibration."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nncusum_stream.detection import cusum
from nncusum_stream.detection.arrays import Array, State, derive_seed, kernel
from nncusum_stream.detection.codec import Tree
from nncusum_stream.detection.methods.interface import Task
from nncusum_stream.detection.methods.plain import fit_plain, prepare
from nncusum_stream.detection.threshold import threshold_for

_RIDGE = 1e-3  # nu
_SIMULATED, _BLOCK = 400_000, 10_000


@dataclass(frozen=True)
class ControlChart:
    """`statistic` takes its memory (rows, features), whitened rows and their position."""

    statistic: Callable[[Array, Array, int], Array]
    remembers: int
    accumulates: bool


@dataclass(frozen=True)
class LookBack:
    window: int = 200

    def __post_init__(self) -> None:
        if not isinstance(self.window, int) or self.window < 1:
            raise ValueError(f"window is {self.window!r}; it must be a whole number from 1 up")


class Gaussian:
    def __init__(self, fitted: Tree, chart: ControlChart) -> None:
        self._fitted, self._chart = fitted, chart
        self.thresholds = np.array([fitted["threshold"]])
        self.carry = np.array([int(chart.accumulates)])

    def start(self) -> State:
        return {"memory": np.zeros((self._chart.remembers, len(self._fitted["mean"])))}

    def score(self, state: State, rows: Array, position: int, seed: int) -> Array:
        fitted = self._fitted
        whitened = _whiten(fitted["mean"], fitted["root"], prepare(fitted, rows, position, seed))
        values = self._chart.statistic(state["memory"], whitened, position)
        return np.asarray(values[:, None] - fitted["drift"])


@kernel
def _whiten(mean: Array, root: Array, rows: Array) -> Array:
    out = np.empty(rows.shape)
    for i in range(len(rows)):
        for k in range(len(mean)):
            total = 0.0
            for j in range(k + 1):
                total += root[k, j] * (rows[i, j] - mean[j])
            out[i, k] = total
    return out


def fit_gaussian(task: Task, chart: ControlChart) -> Tree:
    """One half of the reference gives the mean and covariance; the other plays the stream."""
    rng = np.random.default_rng(derive_seed(task.seed, 6))
    fitted = fit_plain(task, rng)
    training, testing = fitted["training"].astype(float), fitted.pop("testing")
    mean, width = training.mean(0), training.shape[1]
    covariance = np.atleast_2d(np.cov(training.T)) + _RIDGE * np.eye(width)
    root = np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(covariance)))
    whitened, memory, runs = _whiten(mean, root, testing), np.zeros((chart.remembers, width)), []
    for position in range(0, _SIMULATED, _BLOCK):
        runs.append(chart.statistic(memory, rng.choice(whitened, _BLOCK), position))
        task.progress(position / _SIMULATED)
    values = np.concatenate(runs)
    if chart.accumulates:  # the paper's epsilon, here a few standard errors of the reference
        drift = max(values.mean() + values.std() * (0.02 + 3 / np.sqrt(len(testing))), 0)
        threshold = threshold_for(task.arl, [cusum.path(values - drift)], len(values))
    else:
        drift, threshold = 0, threshold_for(task.arl, [values], len(values), np.median(values))
    return fitted | {"mean": mean, "root": root, "drift": float(drift), "threshold": threshold}
