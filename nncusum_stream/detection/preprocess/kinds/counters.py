"""Counters: columns that only rise until they wrap or restart. Their rate of rise is watched."""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array

# All by judgement.
_FEWEST_RISES = 5
_RISES_PER_RESTART = 20  # a column that falls this seldom is a counter, however it falls
_ROWS_PER_RESTART = 200
_RESTARTS_ANYWAY = 2
_RISES_PER_WRAP = 3  # one that falls this often must fall far each time, and to near 0
_FAR = 2  # usual rises
_NEAR_ZERO = 2  # large rises
_LARGE = 0.95  # the quantile of a large rise, and the share of falls that must fit
_MOVING = 0.2  # of its rows; a flag or a gauge that is mostly still is no counter
BUNCHED = 0.02  # of the usual step: such times say when rows were sent, not when they were read
_AS_STEADY = 1.05  # times the spread of its rises per row, that its rises per second may have


def steps(values: Array, starts: Array) -> Array:
    """Each value's step per row since the last one. Missing where a stretch begins."""
    at = np.flatnonzero(np.isfinite(values))
    per_row = np.full(len(values), np.nan)
    same_stretch = np.diff(np.cumsum(starts)[at]) == 0
    per_row[at[1:]] = np.where(same_stretch, np.diff(values[at]) / np.diff(at), np.nan)
    return per_row


def is_counter(values: Array, steps: Array) -> bool:
    rises, falls = steps[steps > 0], steps < 0
    if len(rises) < _FEWEST_RISES:
        return False
    seldom = min(len(rises) / _RISES_PER_RESTART, _RESTARTS_ANYWAY + len(steps) / _ROWS_PER_RESTART)
    if falls.sum() <= seldom:
        return True
    if len(rises) < max(_RISES_PER_WRAP * falls.sum(), _MOVING * np.isfinite(steps).sum()):
        return False
    far = np.mean(-steps[falls] > _FAR * np.median(rises))
    to_zero = np.mean(np.abs(values[falls]) <= _NEAR_ZERO * np.quantile(rises, _LARGE))
    return bool(to_zero >= _LARGE and far > 0.5 and np.nanmin(values) >= 0)


def rises(steps: Array) -> Array:
    """A restart says nothing of the rate, so it is missing."""
    return np.where(steps >= 0, steps, np.nan)


def by_time(rises: Array, values: Array, times: Array | None) -> tuple[Array, float]:
    """The rises per usual step of time, and that step in seconds.

    If the times make the rate less steady, they are not the readings' own. The rises then stay as
    they are, with a step of 0.
    """
    at = np.flatnonzero(np.isfinite(values))
    if times is None or not np.isfinite(times[at]).all():
        return rises, 0.0
    seconds = np.diff(times[at]) / np.diff(at)
    if not (step := float(np.median(seconds))) > 0:
        return rises, 0.0
    timed = rises.copy()
    timed[at[1:]] /= np.where(seconds > BUNCHED * step, seconds / step, 1)
    return (timed, step) if np.nanstd(timed) <= _AS_STEADY * np.nanstd(rises) else (rises, 0.0)
