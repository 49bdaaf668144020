"""Putting every row on one scale, each column as its kind requires."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, least, most
from nncusum_stream.detection.preprocess.kinds.counters import BUNCHED
from nncusum_stream.detection.preprocess.kinds.no_data import FAR, USUAL_CODES

LARGEST = 1e15
"""Standardised values stop here, so that infinity is only a very large value. Derived: its
square still fits float32."""


_NO_TIMES = np.zeros(0)


class ColumnsState(NamedTuple):
    previous: Array  # each counter's last reading
    missed: Array  # and the rows without one since
    read_at: Array  # and its time


@dataclass(frozen=True)
class Columns:
    """One entry per watched column. The `varying` ones come first; the rest are constant."""

    source: Array  # its place in an input row
    level: Array
    scale: Array  # the standard deviation; for a constant, the rounding noise to overlook
    varying: int
    counter: Array  # whether its rise per row is what is watched
    counter_steps: Array  # the seconds that a rise is scaled to, or 0 to go by rows
    longest_gap: int  # in a counter, over which a rise is still shared out
    rounded: Array  # whether it is taken in single precision
    angles: Array  # (watched, 3): an `Angle`, or zeros
    codes: Array  # (watched, 2): its own for no data, or NaN
    takes_usual_codes: Array

    def start(self) -> ColumnsState:
        unknown = np.full(len(self.source), np.nan)
        return ColumnsState(unknown, np.zeros(len(self.source), np.int64), unknown.copy())

    def standardise(self, state: ColumnsState, rows: Array, times: Array | None = None) -> Array:
        """Input rows as (rows, watched) float32 in reference standard deviations. NaN stays."""
        return _standardise(
            self._arrays, state, rows, _NO_TIMES if times is None else np.ascontiguousarray(times)
        )

    def in_units(self, column: int, standardised: float) -> float:
        value = float(self.level[column] + self.scale[column] * standardised)
        turn, lowest, _ = self.angles[column].tolist()
        return (value - lowest) % turn + lowest if turn else value

    @cached_property
    def _arrays(self) -> "_Arrays":
        odd = self.counter | self.rounded | (self.angles[:, 0] > 0) | ~np.isnan(self.codes[:, 0])
        kinds = (
            self.counter,
            self.counter_steps,
            self.longest_gap,
            self.rounded,
            self.angles,
            self.codes,
        )
        return _Arrays(
            self.source, self.level, self.scale, np.flatnonzero(odd), *kinds, self.takes_usual_codes
        )


class _Arrays(NamedTuple):
    source: Array
    level: Array
    scale: Array
    odd: Array  # the columns that need more than a scale
    counter: Array
    counter_steps: Array
    longest_gap: int
    rounded: Array
    angles: Array
    codes: Array
    takes_usual_codes: Array


@kernel
def _standardise(columns: _Arrays, state: ColumnsState, rows: Array, times: Array) -> Array:
    source, level, scale = columns.source, columns.level, columns.scale
    out = np.empty((len(rows), len(source)), np.float32)
    values = np.empty(len(source))
    for i in range(len(rows)):
        for j in range(len(source)):
            values[j] = rows[i, np.uint64(source[j])]
        for c in columns.odd:
            value, (turn, _, seam) = values[c], columns.angles[c]
            if np.float32(value) == columns.codes[c, 0] or np.float32(value) == columns.codes[c, 1]:
                value = np.nan
            if columns.rounded[c]:
                value = np.float64(np.float32(value))
            if turn and -turn <= value <= turn:
                value = (value - seam) % turn + seam
            if columns.counter[c]:
                value = _rise(columns, state, c, value, times[i] if len(times) else np.nan)
            values[c] = value
        far = 0
        for j in range(len(source)):
            value = (values[j] - level[j]) / scale[j]
            out[i, j] = least(LARGEST, most(-LARGEST, value))
            far += abs(value) > FAR
        for j in range(len(source) if far else 0):
            if abs(out[i, j]) > FAR and columns.takes_usual_codes[j]:
                for code in USUAL_CODES:
                    if np.float32(values[j]) == code:
                        out[i, j] = np.nan
    return out


@kernel
def _rise(columns: _Arrays, state: ColumnsState, column: int, value: float, time: float) -> float:
    """A counter's rise per step. A restart says nothing of the rate, so it is missing."""
    previous, missed, read_at = state
    if np.isnan(value) and missed[column] < columns.longest_gap:
        missed[column] += 1
        return np.nan
    steps = float(missed[column] + 1)
    step, seconds = columns.counter_steps[column], time - read_at[column]
    if step > 0 and seconds > BUNCHED * step * steps:
        steps = seconds / step
    rise = (value - previous[column]) / steps
    previous[column], missed[column], read_at[column] = value, 0, time
    return np.nan if rise < 0 else float(rise)
