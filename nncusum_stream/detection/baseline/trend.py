"""Steady growth or decline of some features. It scales a cycle, and shifts any other feature.

A stream's progress along the trend is counted in rows of the reference's growth. After each window
of rows its pace is corrected toward the data, between standing still and twice the reference's. So
the trend follows growth that is not quite steady, and cannot follow a fault.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from nncusum_stream.detection.numerics.arrays import Array, kernel

# All by judgement.
_PARTS = 8  # of the reference, whose means must rise or fall steadily
_FEWEST_PARTS = 5
_MISTAKE = 3e-4  # how often a random walk is taken for a trend
_WINDOWS = 32  # in the reference, if the feature has no cycle
_FEEDBACK = 0.7  # of a window's error is made up in the next
_FASTEST = 2.0
_FAULT = 2.0, 4.0  # a larger error, in windows of growth and in the windows' spreads, is a fault


@dataclass
class TrendState:
    progress: float = np.nan  # NaN before the first row
    pace: float = 1.0
    total: float = 0.0  # of this window's values, without the trend
    readings: int = 0
    rows: int = 0  # read so far


class TrendLine(NamedTuple):
    """A value without its trend is (value - offset) / gain, in standardised units."""

    level: float  # the offset at the reference's end
    slope: float  # of the offset, in a row
    spread: float  # the gain there
    growth: float  # of the gain's logarithm, in a row
    zero: float  # the value that growth leaves in place

    def at(self, progress: Array) -> tuple[Array, Array]:
        """The offset and the gain."""
        factor = np.exp(np.clip(self.growth * progress, -30, 30))
        return self.level + self.slope * progress + self.zero * (1 - factor), self.spread * factor


@dataclass(frozen=True)
class Trend:
    members: Array  # the one feature
    line: TrendLine
    window: int  # in rows
    mean: float  # of the reference's values without the trend
    sensitivity: float  # how much that mean rises for a row of progress that is not allowed for
    largest_error: float  # in rows of progress
    end: float  # the time of the reference's last row, or NaN
    step: float  # seconds from one row to the next

    def start(self) -> TrendState:
        return TrendState()

    def locate(self, state: TrendState, rows: Array, times: Array | None) -> Array:
        """Each row's progress."""
        if np.isnan(state.progress):
            elapsed = np.nan if times is None else (times[0] - self.end) / self.step
            state.progress = float(elapsed) - 1 if np.isfinite(elapsed) else 0.0
        fitted = self.line, self.window, self.mean, self.sensitivity, self.largest_error
        running = state.progress, state.pace, state.total, state.readings, state.rows
        values = np.ascontiguousarray(rows[:, self.members[0]])
        progress, state.progress, state.pace, state.total, state.readings = _track(
            *fitted, *running, values
        )
        state.rows += len(rows)
        return progress

    def remove(self, rows: Array, progress: Array) -> None:
        """In place, from standardised rows."""
        offset, gain = self.line.at(progress)
        rows[:, self.members[0]] = (rows[:, self.members[0]] - offset) / gain


def fit_trend(
    column: int, values: Array, times: Array | None, period: float, zero: float
) -> tuple[Trend, Array] | None:
    """The trend and each row's progress, if the means of the reference's parts move steadily.

    `period` is that of the feature's cycle, or 0. `zero` is its own 0, standardised.
    """
    count, values = len(values), values.astype(float)
    end, step, progress = np.nan, 1.0, np.arange(1.0 - count, 1)
    if times is not None and np.isfinite(times).all():
        end, step = float(times[-1]), float(np.median(np.diff(times)))
        progress = np.round((times - end) / step)
    window = round(period) or max(count // _WINDOWS, 1)
    part = window * max(count // window // _PARTS, 1)
    levels, places = _means(values, part), _means(progress + 0 * values, part)
    is_scaled = bool(period and (levels > zero).all())
    levels = np.log(levels - zero) if is_scaled else levels
    if len(levels) < _FEWEST_PARTS or not _moves_steadily(levels):
        return None
    slope, level = np.polyfit(places, levels, 1).tolist()
    line = TrendLine(0.0, 0.0, 1.0, slope, zero)
    if not is_scaled:
        spread = float(np.nanstd(values - slope * progress)) + 1e-6
        line = TrendLine(level, slope, 1.0 if period else spread, 0.0, 0.0)
    offset, gain = line.at(progress)
    window_means = _means((values - offset) / gain, window)
    mean = float(window_means.mean())
    sensitivity = slope * (mean - zero) if is_scaled else slope / line.spread
    largest = max(_FAULT[0] * window, _FAULT[1] * window_means.std() / abs(sensitivity))
    trend = Trend(np.array([column]), line, window, mean, sensitivity, float(largest), end, step)
    return trend, progress


def _means(values: Array, length: int) -> Array:
    """Of consecutive parts, counted back from the end. One with no reading is left out."""
    parts = values[len(values) % length :].reshape(-1, length)
    return np.asarray(np.nanmean(parts[np.isfinite(parts).any(1)], 1))


def _moves_steadily(levels: Array) -> bool:
    """A t-test of the mean difference between neighbours, which a random walk does not pass."""
    steps = np.diff(levels)
    statistic = abs(steps.mean()) / (steps.std(ddof=1) + 1e-12) * np.sqrt(len(steps))
    return bool(2 * stdtr(len(steps) - 1, -statistic) < _MISTAKE)


@kernel
def _track(
    line: TrendLine,
    window: int,
    mean: float,
    sensitivity: float,
    largest_error: float,
    progress: float,
    pace: float,
    total: float,
    readings: int,
    seen: int,
    values: Array,
) -> tuple[Array, float, float, float, int]:
    found = np.empty(len(values))
    for i in range(len(values)):
        progress += pace
        found[i] = np.rint(min(max(progress, -2e9), 2e9))
        if not np.isnan(values[i]):
            factor = np.exp(min(max(line.growth * found[i], -30), 30))
            offset = line.level + line.slope * found[i] + line.zero * (1 - factor)
            total, readings = total + (values[i] - offset) / (line.spread * factor), readings + 1
        if (seen + i + 1) % window:
            continue
        error = (total / readings - mean) / sensitivity if 2 * readings > window else 0.0
        total, readings, pace = 0.0, 0, 1.0
        if abs(error) <= largest_error:
            pace = min(max(1 + _FEEDBACK * error / window, 0.0), _FASTEST)
        elif seen + i < window:  # the stream may have begun long after the reference ended
            progress = max(progress + error, min(progress, 0.0))
    return found, progress, pace, total, readings
