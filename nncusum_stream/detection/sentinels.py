"""Two changes that no method can see: a feature that stays missing, and a constant that moves."""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.arrays import Array, State, kernel

_SHORTEST_OUTAGE = 30


class Sentinels(NamedTuple):
    outages: Array  # per watched column, the longest run of missing values that is still normal
    strays: float  # how many values, close together, a constant may have off its value
    varying: int


def fit_sentinels(rows: Array, varying: int, arl: float) -> Sentinels:
    count, width = rows.shape
    evidence = np.log(20 * arl * width)
    outages = np.empty(width)
    for j, missing in enumerate(np.isnan(rows).T):
        edges = np.flatnonzero(np.diff(np.r_[False, missing, False]))
        runs = edges[1::2] - edges[::2]
        by_chance = evidence / -np.log(1 - 1 / max(runs.mean(), 1.5)) if len(runs) else 0
        outages[j] = max(_SHORTEST_OUTAGE, by_chance, 2 * runs.max(initial=0))
    # A constant may stray at up to about 3 / count without the reference showing it.
    return Sentinels(outages, float(max(4, 1 + evidence / np.log(max(count / 30, 2)))), varying)


def start(sentinels: Sentinels) -> State:
    return {"counts": np.zeros((2, len(sentinels.outages)))}


@kernel
def watch(sentinels: Sentinels, counts: Array, rows: Array) -> Array:
    """Per row, the worst column's count as a fraction of its limit; 0 while under it."""
    heights = np.zeros(len(rows))
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            counts[0, j] = counts[0, j] + 1 if np.isnan(rows[i, j]) else 0
            if counts[0, j] > sentinels.outages[j]:
                heights[i] = max(heights[i], min(counts[0, j] / sentinels.outages[j], 2.0))
        for j in range(sentinels.varying, rows.shape[1]):
            strayed = abs(rows[i, j]) > 1
            counts[1, j] = max(counts[1, j] + (1 if strayed else -0.1), 0.0)
            counts[1, j] = min(counts[1, j], 2 * sentinels.strays)
            if counts[1, j] > sentinels.strays:
                heights[i] = max(heights[i], counts[1, j] / sentinels.strays)
    return heights


def culprits(sentinels: Sentinels, recent: Array) -> tuple[int, Array]:
    """How many of the `recent` rows ago the trouble began, and each column's part in it."""
    missing = np.logical_and.accumulate(np.isnan(recent[::-1])).sum(0)
    missing = missing * (missing >= np.minimum(sentinels.outages, len(recent)))
    strayed = np.cumsum(np.where(np.abs(recent[::-1]) > 1, 1, -0.1), 0)
    strayed[:, : sentinels.varying] = 0
    moved = (strayed.argmax(0) + 1) * (strayed.max(0) > sentinels.strays - 1e-6)
    lengths = np.maximum(missing, moved)
    return int(lengths.max()), (lengths > 0).astype(float)
