"""Accumulating increments: Page's CUSUM, S = max(S + increment, 0), one for each statistic."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel


class Crossing(NamedTuple):
    """A statistic above its threshold."""

    row: int  # among those that were accumulated together
    statistic: int
    run_length: int  # rows since it was last 0
    ratio: float  # to its threshold


@dataclass
class Cusums:
    sums: Array
    run_lengths: Array

    @classmethod
    def start(cls, count: int) -> Self:
        return cls(np.zeros(count), np.zeros(count, np.int64))

    def accumulate(
        self,
        increments: Array,
        thresholds: Array,
        cumulative: Array,
        may_cross: Array,
        stop_at_crossing: bool,
    ) -> tuple[Array, list[Crossing]]:
        """Each row's highest statistic as a ratio to its threshold, and the crossings.

        `increments` is (rows, statistics). A statistic that is not `cumulative` is a Shewhart
        chart, whose increment is its value. `may_cross` has a flag for each row. After a crossing
        all start again from 0.
        """
        ratios, found = _accumulate(
            self.sums,
            self.run_lengths,
            increments,
            thresholds,
            cumulative,
            may_cross,
            stop_at_crossing,
        )
        crossings = [
            Crossing(row, statistic, run_length, float(ratios[row]))
            for row, statistic, run_length in found.tolist()
        ]
        return ratios, crossings


@kernel
def _accumulate(
    sums: Array,
    run_lengths: Array,
    increments: Array,
    thresholds: Array,
    cumulative: Array,
    may_cross: Array,
    stop_at_crossing: bool,
) -> tuple[Array, Array]:
    ratios = np.zeros(len(increments))
    crossings = np.empty((len(increments), 3), np.int64)
    found = 0
    for i in range(len(increments)):
        highest = 0
        for k in range(len(sums)):
            if not cumulative[k]:
                sums[k], run_lengths[k] = 0, 0
            sums[k] = max(sums[k] + increments[i, k], 0.0)
            if not may_cross[i]:
                sums[k] = min(sums[k], thresholds[k])
            run_lengths[k] = run_lengths[k] + 1 if sums[k] > 0 else 0
            if sums[k] > ratios[i] * thresholds[k]:
                ratios[i] = sums[k] / thresholds[k]
                highest = k
        if ratios[i] > 1:
            crossings[found, 0] = i
            crossings[found, 1] = highest
            crossings[found, 2] = run_lengths[highest]
            found += 1
            for k in range(len(sums)):
                sums[k], run_lengths[k] = 0, 0
            if stop_at_crossing:
                return ratios[: i + 1], crossings[:found]
    return ratios, crossings[:found]


@kernel
def path(increments: Array) -> Array:
    """One CUSUM over a series of increments, with no threshold."""
    sums, level = np.empty(len(increments)), 0.0
    for i in range(len(increments)):
        sums[i] = level = max(level + increments[i], 0.0)
    return sums
