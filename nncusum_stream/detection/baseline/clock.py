"""A cycle's phase from the rows' times. It follows a change of the clocks by an hour."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.baseline.tracking import MISFIT, PhaseIndicators
from nncusum_stream.detection.numerics.arrays import Array, kernel
from nncusum_stream.detection.preprocess.kinds.counters import BUNCHED

MINUTE, HOUR, DAY, WEEK = 60, 3600, 86_400, 604_800
PERIODS = (
    *(1, 2, 5, 10, 15, 20, 30),
    *(MINUTE * minutes for minutes in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)),
    *(HOUR * hours for hours in (1, 2, 3, 4, 6, 8, 12)),
    DAY,
    WEEK,
)
"""In seconds: those that schedules have. Any other is too inexact to carry far by a clock."""

_SHIFTS = (0, HOUR, -HOUR)

# All by judgement.
_SHIFT_AFTER = 4 * HOUR  # of rows that fit only the other time
_PACE_ROWS = 200
_LONGEST_STEP = 2.0  # in the reference's steps, as it counts toward the pace
_COUNTED_ROWS = 10  # without a time, through which the last one is carried on


class Clock(NamedTuple):
    period: float  # all in seconds
    origin: float  # a time at the centre of the first bin
    step: float  # from one row to the next, usually

    def positions(self, times: Array, count: int) -> Array:
        return (times - self.origin) * (count / self.period)


@dataclass
class ClockState:
    costs: Array  # of each shift
    shift: int = 0
    last: float = np.nan  # the latest time
    untimed: int = 0  # rows since then
    steps: int = 0
    pace: float = 1.0  # their running mean, in the reference's steps

    @classmethod
    def start(cls) -> "ClockState":
        return cls(np.zeros(len(_SHIFTS)))


def read_clock(
    clock: Clock, guides: PhaseIndicators, state: ClockState, values: Array, times: Array
) -> Array:
    """The bin of each row, or -1 where there is no time to trust."""
    running = state.last, state.untimed, state.steps, state.pace
    times, state.last, state.untimed, state.steps, state.pace = _trusted(
        clock.step, *running, times
    )
    bins, state.shift = _bins(*clock, *guides, state.costs, state.shift, values, times)
    return bins


@kernel
def _trusted(
    step: float, last: float, untimed: int, steps: int, pace: float, times: Array
) -> tuple[Array, float, int, int, float]:
    trusted = np.empty(len(times))
    for i in range(len(times)):
        if np.isnan(times[i]):
            untimed += 1
        else:
            if not np.isnan(last):
                steps = min(steps + 1, _PACE_ROWS)
                pace += (min(abs(times[i] - last) / step, _LONGEST_STEP) - pace) / steps
            last, untimed = times[i], 0
        usable = pace > BUNCHED and untimed <= _COUNTED_ROWS
        trusted[i] = last + untimed * step if usable else np.nan
    return trusted, last, untimed, steps, pace


@kernel
def _bins(
    period: float,
    origin: float,
    step: float,
    level: Array,
    per_spread: Array,
    costs: Array,
    shift: int,
    values: Array,
    times: Array,
) -> tuple[Array, int]:
    count, needed = level.shape[1] // 2, MISFIT * max(_SHIFT_AFTER / step, 2)
    bins, shifted = np.full(len(times), -1), np.empty(len(_SHIFTS), np.int64)
    for i in range(len(times)):
        if np.isnan(times[i]):
            continue
        for s, seconds in enumerate(_SHIFTS):
            shifted[s] = int((times[i] + seconds - origin) % period * count / period + 0.5) % count
            for g in range(len(level)):
                z = (values[i, g] - level[g, shifted[s]]) * per_spread[g, shifted[s]]
                if not np.isnan(z):
                    costs[s] += min(0.5 * z * z, MISFIT) / len(level)
        incumbent = costs[shift]
        for s in range(len(_SHIFTS)):  # so each is a CUSUM against the incumbent
            costs[s] = min(costs[s] - incumbent, 0.0)
        if costs.min() < -needed:
            shift = int(costs.argmin())
            costs[:] = 0
        bins[i] = shifted[shift]
    return bins, shift
