"""Page's CUSUM, S = max(S + increment, 0), and the rules by which each statistic is summed."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel


class StatisticKind(IntEnum):
    """What a statistic measures. That decides how `alarm_at` moves its threshold."""

    LIKELIHOOD = 0  # evidence against the reference, as a log-likelihood or in proportion to one
    SUDDEN = 1  # evidence against the feature's recent past
    CHECK = 2  # a count, which is reported only once it is over its limit


EXPONENTS = np.array([2.0, 0.7, 8.0])
"""Of the score, for each kind. From a score of 20 to one of 90, a likelihood goes from half of its
threshold to three times it. A sudden statistic goes from a seventh to 23 times, which spans the
best settings of the labelled series. A check stops at 1.4 times its limit, which scores 94."""


class StatisticSpecs(NamedTuple):
    """The statistics of a profile, grouped into sources. A source has one episode at a time."""

    thresholds: Array  # these three have an entry for each statistic
    cumulative: Array  # False for a Shewhart chart, whose increment is its value
    kinds: Array
    edges: Array  # where each source's statistics begin, and where the last one's end
    columns: Array  # for each source, the one column that it watches, or -1 for the whole row
    correlation_times: Array  # the rest say more of that column, as a `Source` does
    reading_gaps: Array
    is_held: Array
    has_states: Array

    def limits(self, odds: float) -> Array:
        """The thresholds at which the score has these odds."""
        return np.asarray(self.thresholds * odds ** (1 / EXPONENTS[self.kinds]))


@kernel
def path(increments: Array) -> Array:
    """One CUSUM over a series of increments, with no threshold."""
    sums, level = np.empty(len(increments)), 0.0
    for i in range(len(increments)):
        sums[i] = level = max(level + increments[i], 0.0)
    return sums
