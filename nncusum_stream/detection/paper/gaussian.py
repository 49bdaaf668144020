"""What the paper's four classical baselines share: whitening by the reference, and calibration."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from nncusum_stream.detection.lifecycle import cusum
from nncusum_stream.detection.lifecycle.thresholds import extrapolated_threshold
from nncusum_stream.detection.numerics.arrays import Array, kernel
from nncusum_stream.detection.paper.scaling import ScaledMethod, ScaledReference, ScaledRows
from nncusum_stream.detection.scorers.interface import FixedThreshold
from nncusum_stream.serde.trees import supplied

_RIDGE = 1e-3  # the paper's nu; its value is ours
_SIMULATED_ROWS, _BLOCK = 400_000, 10_000  # by judgement

# The paper's epsilon, by judgement: in spreads of the statistic, and standard errors of its mean.
_DRIFT_SPREADS, _DRIFT_ERRORS = 0.02, 3


@dataclass(frozen=True)
class LookBack:
    window: int = 200  # the paper's w

    def __post_init__(self) -> None:
        if not isinstance(self.window, int) or self.window < 1:
            raise ValueError(f"window is {self.window!r}; it must be a whole number from 1 up")


@dataclass
class ChartState:
    memory: Array  # (rows, features), as its chart lays them out


@dataclass(frozen=True)
class GaussianChart(ABC):
    """A control chart on rows that are whitened by the reference's mean and covariance."""

    name: ClassVar[str]
    cumulative: ClassVar[bool]

    mean: Array
    root: Array  # of the precision matrix, lower triangular
    drift: float
    threshold: float
    options: Any = supplied()

    @property
    @abstractmethod
    def memory_rows(self) -> int: ...

    @abstractmethod
    def statistic(self, memory: Array, whitened: Array, position: int) -> Array:
        """One value per row."""

    @classmethod
    def fit(cls, reference: ScaledReference) -> Self:
        """One half of the reference gives the mean and covariance; the other plays the stream."""
        task, rng, scaling, testing = reference
        training = scaling.training.astype(float)
        covariance = np.atleast_2d(np.cov(training.T)) + _RIDGE * np.eye(training.shape[1])
        root = np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(covariance)))
        chart = cls(training.mean(0), root, 0.0, np.inf, task.options)

        whitened, memory, blocks = _whiten(chart.mean, root, testing), chart.start().memory, []
        for position in range(0, _SIMULATED_ROWS, _BLOCK):
            blocks.append(chart.statistic(memory, rng.choice(whitened, _BLOCK), position))
            task.progress(position / _SIMULATED_ROWS)
        values = np.concatenate(blocks)
        if not cls.cumulative:
            threshold = extrapolated_threshold(task.arl, [values], len(values), np.median(values))
            return replace(chart, threshold=threshold)
        epsilon = values.std() * (_DRIFT_SPREADS + _DRIFT_ERRORS / np.sqrt(len(testing)))
        drift = float(max(values.mean() + epsilon, 0))
        threshold = extrapolated_threshold(task.arl, [cusum.path(values - drift)], len(values))
        return replace(chart, drift=drift, threshold=threshold)

    @property
    def statistics(self) -> list[FixedThreshold]:
        return [FixedThreshold(self.threshold, self.cumulative)]

    def start(self) -> ChartState:
        return ChartState(np.zeros((self.memory_rows, len(self.mean))))

    def score(self, state: ChartState, rows: ScaledRows) -> Array:
        whitened = _whiten(self.mean, self.root, rows.values)
        return self.statistic(state.memory, whitened, rows.position)[:, None] - self.drift


class GaussianMethod(ScaledMethod):
    FITTING = 6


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
