"""Accumulating increments: Page's CUSUM, S = max(S + increment, 0), one for each statistic."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel


class Rules(NamedTuple):
    """An entry for each statistic, but for `edges`."""

    thresholds: Array
    cumulative: Array  # False for a Shewhart chart, whose increment is its value
    edges: Array  # where each source's statistics begin, and where the last one's end


class Crossing(NamedTuple):
    """A source's highest statistic, above its threshold."""

    row: int  # among those that were accumulated together
    source: int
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
        self, increments: Array, rules: Rules, may_cross: Array, stop_at_crossing: bool
    ) -> tuple[Array, list[Crossing]]:
        """Each row's highest statistic as a ratio to its threshold, and the crossings.

        `increments` is (rows, statistics), and `may_cross` has a flag for each row.
        After a crossing, all the statistics of that source start again from 0.
        """
        ratios, found = _accumulate(
            self.sums, self.run_lengths, increments, *rules, may_cross, stop_at_crossing
        )
        return ratios, [
            Crossing(int(row), int(source), int(statistic), int(run_length), ratio)
            for row, source, statistic, run_length, ratio in found.tolist()
        ]


@kernel
def _accumulate(
    sums: Array,
    run_lengths: Array,
    increments: Array,
    thresholds: Array,
    cumulative: Array,
    edges: Array,
    may_cross: Array,
    stop_at_crossing: bool,
) -> tuple[Array, Array]:
    ratios = np.zeros(len(increments))
    crossings = np.empty((len(increments) * (len(edges) - 1), 5))
    found = 0
    for i in range(len(increments)):
        for source in range(len(edges) - 1):
            ratio, highest = 0.0, 0
            for k in range(edges[source], edges[source + 1]):
                if not cumulative[k]:
                    sums[k], run_lengths[k] = 0, 0
                sums[k] = max(sums[k] + increments[i, k], 0.0)
                if not may_cross[i]:
                    sums[k] = min(sums[k], thresholds[k])
                run_lengths[k] = run_lengths[k] + 1 if sums[k] > 0 else 0
                if sums[k] > ratio * thresholds[k]:
                    ratio, highest = sums[k] / thresholds[k], k
            ratios[i] = max(ratios[i], ratio)
            if ratio > 1:
                for place, value in enumerate((i, source, highest, run_lengths[highest])):
                    crossings[found, place] = value
                crossings[found, 4] = ratio
                found += 1
                for k in range(edges[source], edges[source + 1]):
                    sums[k], run_lengths[k] = 0, 0
        if found and stop_at_crossing:
            return ratios[: i + 1], crossings[:found]
    return ratios, crossings[:found]


@kernel
def path(increments: Array) -> Array:
    """One CUSUM over a series of increments, with no threshold."""
    sums, level = np.empty(len(increments)), 0.0
    for i in range(len(increments)):
        sums[i] = level = max(level + increments[i], 0.0)
    return sums
