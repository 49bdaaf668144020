"""The paper's way from eta to a delay, and the ARL (average run length) that it really gives."""

from dataclasses import dataclass

import numpy as np

from benchmarks.curves import ARL
from benchmarks.published_runs import Etas
from nncusum_stream.detection.lifecycle import cusum


@dataclass(frozen=True)
class Chart:
    """A statistic of eta. Its methods give or take arrays of (runs, strides)."""

    etas: Etas
    cumulative: bool
    drift: float = 0.0  # the paper's D

    @classmethod
    def as_published(cls, etas: Etas, cumulative: bool) -> "Chart":
        """D is the mean of eta on normal rows."""
        return cls(etas, cumulative, etas.short.mean() if cumulative else 0.0)

    def statistic(self, etas: np.ndarray) -> np.ndarray:
        increments = etas - self.drift
        return np.array([cusum.path(run) for run in increments]) if self.cumulative else increments

    def fitted_threshold(self, arl: float = ARL) -> float:
        """The paper's: if run lengths are exponential, exp(-T / ARL) of T-row runs stay below."""
        rows = self.etas.short.shape[1] * self.etas.stride
        peaks = self.statistic(self.etas.short).max(1)
        return float(np.quantile(peaks, np.exp(-rows / arl)))

    def measured_threshold(self, arl: float = ARL) -> float:
        """The lowest peak of a long normal run at which the true ARL is at least `arl`."""
        peaks = np.sort(self.statistic(self.etas.normal).max(1))
        return next(float(peak) for peak in peaks if self.true_arl(peak) >= arl)

    def true_arl(self, threshold: float) -> float:
        """The rows that the long normal runs last, per false alarm. Each ends at its first."""
        above = self.statistic(self.etas.normal) > threshold
        alarms = above.any(1).sum()
        return self._rows_until(above).sum() / alarms if alarms else np.inf

    def delays(self, threshold: float) -> np.ndarray:
        """One for each run, averaged as in the authors' code.

        The statistic starts from 0 at the change, and an earlier false alarm excludes no run.
        """
        return self._rows_until(self.statistic(self.etas.changed) > threshold)

    def _rows_until(self, above: np.ndarray) -> np.ndarray:
        """A run with no alarm counts in full."""
        strides = np.where(above.any(1), above.argmax(1) + 1, above.shape[1])
        return strides * self.etas.stride
