"""Letting through only the changes a user cares about: large enough, and in a watched direction.

A method notices any difference, so this second opinion decides whether its alarm may sound. Each
feature has a CUSUM for each way it can move, whose drift is the tolerance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.lifecycle import cusum
from nncusum_stream.detection.numerics.arrays import Array, kernel

UP, DOWN, WIDER, NARROWER = range(4)

# All by judgement, and held to what `tolerance` promises by `tests/detection/test_dirty_data.py`.
_LARGEST_STEP = 4.0  # so that no one value passes
_LEAST_DRIFT = 0.25
_LARGEST_NARROWING = 0.9  # roughness cannot fall by more than all of itself
_SLOW_DRIFT = 1.5  # a slow feature lingers this far off its centre
_LEAST_ROUGHNESS = 1e-3
_RARER = 10  # than the method's false alarms, a sum passes its limit by chance
_PEAK_MARGINS = 1.5, 5  # a limit's least and most, in the sum's peaks on the reference
_CEILING = 1.5  # in limits, so that a sum is soon back after a long change
_CEILING_IF_IGNORED = 1e9
_MEMORIES = (5.0, 50.0, 500.0)  # of the running means that show an ignored movement
_IGNORED_MOVEMENT = 1.5  # in standard errors of such a mean
_LARGEST_VALUE = 10.0


@dataclass
class ToleranceState:
    sums: Array  # (ways, features)
    means: Array  # (memories, features)
    last: Array  # each feature's last value


class Tolerance(NamedTuple):
    drifts: Array  # (ways, features)
    limits: Array  # (ways, features); infinite where that movement is ignored
    roughness: Array  # the reference's mean step from one row to the next
    ignored: Array  # per feature, 1 if rises are ignored, -1 if falls are, else 0
    always: bool  # with no tolerance, it holds alarms back only during an ignored movement

    def start(self) -> ToleranceState:
        width = len(self.roughness)
        means = np.zeros((len(_MEMORIES), width))
        return ToleranceState(np.zeros_like(self.drifts), means, np.zeros(width))

    def admit(self, state: ToleranceState, rows: Array) -> Array:
        """(rows, varying features): whether each may sound an alarm."""
        return _admit(self, state.sums, state.means, state.last, rows)


def fit_tolerance(
    rows: Array, correlation_times: Array, tolerance: float, ignored: Sequence[int], arl: float
) -> Tolerance:
    width = rows.shape[1]
    steps = np.abs(np.diff(rows, axis=0, prepend=np.nan))
    roughness = np.nansum(steps, 0) / np.maximum(np.isfinite(steps).sum(0), 1)
    roughness = np.maximum(roughness, _LEAST_ROUGHNESS)

    overlooked = np.array([tolerance, tolerance, tolerance, tolerance / (1 + tolerance)])
    drifts = np.repeat(overlooked[:, None] + _LEAST_DRIFT, width, 1)
    drifts[NARROWER] = np.minimum(drifts[NARROWER], _LARGEST_NARROWING)
    lingering = _SLOW_DRIFT * (1 - 1 / correlation_times)
    drifts[[UP, DOWN]] = np.maximum(drifts[[UP, DOWN]], lingering)

    limits = np.empty_like(drifts)
    for j in range(width):
        rougher = steps[:, j] / roughness[j] - 1
        for way, values in enumerate((rows[:, j], -rows[:, j], rougher, -rougher)):
            # Room is left for a shift of half the tolerance to pass without a sound.
            drift = drifts[way, j] - overlooked[way] / 2
            limits[way, j] = _limit(values, drift, correlation_times[j], arl * width)

    directions = np.array(ignored)
    limits[UP, directions == 1] = np.inf
    limits[DOWN, directions == -1] = np.inf
    limits[WIDER:, directions != 0] = np.inf  # a level that moves often takes the spread with it
    return Tolerance(drifts, limits, roughness, directions, tolerance > 0)


def _limit(values: Array, drift: float, correlation_time: float, arl: float) -> float:
    peak = cusum.path(np.minimum(np.nan_to_num(values) - drift, _LARGEST_STEP)).max()
    if_independent = np.log(_RARER * arl) / (2 * drift)  # Wald's bound for normal steps
    least_peaks, most_peaks = _PEAK_MARGINS
    in_theory = min(correlation_time * if_independent, if_independent + most_peaks * peak)
    return float(max(in_theory, least_peaks * peak, 2 * _LARGEST_STEP))


@kernel
def _admit(fitted: Tolerance, sums: Array, means: Array, last: Array, rows: Array) -> Array:
    admitted = np.zeros((len(rows), len(last)), np.bool_)
    for i in range(len(rows)):
        filtering = fitted.always
        for j in range(len(last)):
            value = np.float64(rows[i, j])
            if not np.isnan(value):
                rougher = abs(value - last[j]) / fitted.roughness[j] - 1
                last[j] = value
                for way, step in enumerate((value, -value, rougher, -rougher)):
                    total = sums[way, j] + min(step - fitted.drifts[way, j], _LARGEST_STEP)
                    ceiling = min(_CEILING * fitted.limits[way, j], _CEILING_IF_IGNORED)
                    sums[way, j] = min(max(total, 0.0), ceiling)
                bounded = min(max(value, -_LARGEST_VALUE), _LARGEST_VALUE)
                for k, memory in enumerate(_MEMORIES):
                    means[k, j] += (bounded - means[k, j]) / memory
            for k, memory in enumerate(_MEMORIES):
                standard_error = 1 / np.sqrt(2 * memory)
                filtering |= fitted.ignored[j] * means[k, j] > _IGNORED_MOVEMENT * standard_error
            for way in range(len(sums)):
                admitted[i, j] |= sums[way, j] > fitted.limits[way, j]
        if not filtering:
            for j in range(len(last)):
                admitted[i, j] = True
    return admitted
