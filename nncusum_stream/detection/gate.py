"""Letting through only the changes a user cares about: large enough, and in a watched direction.

A method notices any difference, so this second opinion decides whether its alarm may sound. Each
feature has a CUSUM for each way it can move, whose drift is the tolerance.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection import cusum
from nncusum_stream.detection.arrays import Array, State, kernel

_LARGEST_STEP = 4.0
_MEMORIES = (5.0, 50.0, 500.0)


class Gate(NamedTuple):
    """Arrays of (4, features) are in the order up, down, wider, narrower."""

    drifts: Array
    limits: Array  # infinite where that movement is ignored
    roughness: Array  # the reference's mean step from one row to the next
    unwatched: Array  # per feature, 1 if rises are ignored, -1 if falls are, else 0
    always: bool  # with no tolerance, the gate shuts only during an ignored movement


def fit_gate(
    rows: Array,
    times: Array,
    names: Sequence[str],
    tolerance: float,
    directions: Mapping[str, str],
    arl: float,
) -> Gate:
    """`times` are the features' correlation times."""
    width = rows.shape[1]
    steps = np.abs(np.diff(rows, axis=0, prepend=np.nan))
    roughness = np.maximum(np.nansum(steps, 0) / np.maximum(np.isfinite(steps).sum(0), 1), 1e-3)
    overlooked = np.array([tolerance, tolerance, tolerance, tolerance / (1 + tolerance)])
    drifts = np.repeat(np.minimum(overlooked + 0.25, [np.inf] * 3 + [0.9])[:, None], width, 1)
    drifts[:2] = np.maximum(drifts[:2], 1.5 * (1 - 1 / times))  # a slow feature lingers off-centre
    limits = np.empty((4, width))
    for j in range(width):
        rough = steps[:, j] / roughness[j] - 1
        for way, values in enumerate((rows[:, j], -rows[:, j], rough, -rough)):
            # Room is left for a shift of half the tolerance to pass without a sound.
            room = drifts[way, j] - overlooked[way] / 2
            seen = cusum.path(np.minimum(np.nan_to_num(values) - room, _LARGEST_STEP)).max()
            if_independent = np.log(10 * arl * width) / (2 * room)
            in_theory = min(times[j] * if_independent, if_independent + 5 * seen)
            limits[way, j] = max(in_theory, 1.5 * seen, 2 * _LARGEST_STEP)
    unwatched = np.array([{"up": 1, "down": -1}.get(directions.get(n, ""), 0) for n in names])
    limits[0, unwatched == 1] = limits[1, unwatched == -1] = np.inf
    limits[2:, unwatched != 0] = np.inf  # a level that moves often takes the spread with it
    return Gate(drifts, limits, roughness, unwatched, tolerance > 0)


def start(gate: Gate) -> State:
    width = len(gate.roughness)
    return {"sums": np.zeros((4, width)), "means": np.zeros((4, width))}


@kernel
def admit(gate: Gate, sums: Array, means: Array, rows: Array) -> Array:
    """Per row and feature, whether it may sound an alarm. The last of `means` is the last row."""
    allowed = np.zeros((len(rows), len(gate.roughness)), np.bool_)
    for i in range(len(rows)):
        shut = gate.always
        for j in range(len(gate.roughness)):
            value = np.float64(rows[i, j])
            if not np.isnan(value):
                rough = abs(value - means[3, j]) / gate.roughness[j] - 1
                means[3, j] = value
                for way, step in enumerate((value, -value, rough, -rough)):
                    sums[way, j] += min(step - gate.drifts[way, j], _LARGEST_STEP)
                    sums[way, j] = min(max(sums[way, j], 0.0), 1.5 * gate.limits[way, j], 1e9)
                for k, memory in enumerate(_MEMORIES):
                    means[k, j] += (min(max(value, -10.0), 10.0) - means[k, j]) / memory
            for k, memory in enumerate(_MEMORIES):
                shut |= gate.unwatched[j] * means[k, j] > 1.5 / np.sqrt(2 * memory)
            for way in range(4):
                allowed[i, j] |= sums[way, j] > gate.limits[way, j]
        for j in range(0 if shut else len(gate.roughness)):
            allowed[i, j] = True
    return allowed
