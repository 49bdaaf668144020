"""Accumulating a method's increments, one CUSUM per head."""

import numpy as np

from nncusum_stream.detection.arrays import Array, State, kernel


def start(heads: int) -> State:
    return {"sums": np.zeros(heads), "lengths": np.zeros(heads, np.int64)}


@kernel
def accumulate(
    sums: Array,
    lengths: Array,
    increments: Array,
    thresholds: Array,
    carry: Array,
    allowed: Array,
    only_one: bool,
) -> tuple[Array, Array]:
    """The paper's S = max(S + eta - D, 0) over `increments` (rows, heads), which include -D.

    A head whose `carry` is 0 is a control chart: its increment is its statistic. When any head
    passes its threshold on an `allowed` row, all start again. Returns, per row, the highest
    statistic as a fraction of its threshold, and 0 or the length of the climb that crossed.
    With `only_one` it stops after the first crossing.
    """
    heights, climbs = np.zeros(len(increments)), np.zeros(len(increments), np.int64)
    for i in range(len(increments)):
        highest = 0
        for k in range(len(sums)):
            sums[k] = max(carry[k] * sums[k] + increments[i, k], 0.0)
            if not allowed[i]:
                sums[k] = min(sums[k], thresholds[k])
            lengths[k] = lengths[k] * carry[k] + 1 if sums[k] > 0 else 0
            if sums[k] > heights[i] * thresholds[k]:
                heights[i], highest = sums[k] / thresholds[k], k
        if heights[i] > 1:
            climbs[i] = lengths[highest]
            for k in range(len(sums)):
                sums[k], lengths[k] = 0, 0
            if only_one:
                return heights[: i + 1], climbs[: i + 1]
    return heights, climbs


@kernel
def path(increments: Array) -> Array:
    """One CUSUM over a series of increments, with no threshold."""
    sums, level = np.empty(len(increments)), 0.0
    for i in range(len(increments)):
        sums[i] = level = max(level + increments[i], 0.0)
    return sums
