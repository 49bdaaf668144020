"""Putting every row on one scale, each column as its kind requires."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, least, most
from nncusum_stream.detection.preprocessing.kinds.no_data import FAR, USUAL_CODES

LARGEST = 1e15
"""Standardised values stop here, so that infinity is only a very large value. Derived: its
square still fits float32."""


@dataclass
class ColumnsState:
    previous: Array  # each counter's last reading
    missed: Array  # and the rows without one since


@dataclass(frozen=True)
class Columns:
    """One entry per watched column. The `varying` ones come first; the rest are constant."""

    source: Array  # its place in an input row
    level: Array
    scale: Array  # the standard deviation; for a constant, the rounding noise to overlook
    varying: int
    counter: Array  # whether its rise per row is what is watched
    longest_gap: int  # in a counter, over which a rise is still shared out
    rounded: Array  # whether it is taken in single precision
    angles: Array  # (watched, 3): an `Angle`, or zeros
    codes: Array  # (watched, 2): its own for no data, or NaN
    takes_usual_codes: Array

    def start(self) -> ColumnsState:
        return ColumnsState(np.full(len(self.source), np.nan), np.zeros(len(self.source), np.int64))

    def standardise(self, state: ColumnsState, rows: Array) -> Array:
        """Input rows as (rows, watched) float32 in reference standard deviations. NaN stays."""
        return _standardise(self._arrays, state.previous, state.missed, rows)

    def in_units(self, column: int, standardised: float) -> float:
        value = float(self.level[column] + self.scale[column] * standardised)
        turn, lowest, _ = self.angles[column].tolist()
        return (value - lowest) % turn + lowest if turn else value

    @cached_property
    def _arrays(self) -> "_Arrays":
        odd = self.counter | self.rounded | (self.angles[:, 0] > 0) | ~np.isnan(self.codes[:, 0])
        kinds = self.counter, self.longest_gap, self.rounded, self.angles, self.codes
        return _Arrays(
            self.source, self.level, self.scale, np.flatnonzero(odd), *kinds, self.takes_usual_codes
        )


class _Arrays(NamedTuple):
    source: Array
    level: Array
    scale: Array
    odd: Array  # the columns that need more than a scale
    counter: Array
    longest_gap: int
    rounded: Array
    angles: Array
    codes: Array
    takes_usual_codes: Array


@kernel
def _standardise(columns: _Arrays, previous: Array, missed: Array, rows: Array) -> Array:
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
                value = _rise(value, c, columns.longest_gap, previous, missed)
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
def _rise(value: float, column: int, longest_gap: int, previous: Array, missed: Array) -> float:
    """A counter's rise per row. A restart says nothing of the rate, so it is missing."""
    if np.isnan(value) and missed[column] < longest_gap:
        missed[column] += 1
        return np.nan
    rise = (value - previous[column]) / (missed[column] + 1)
    previous[column], missed[column] = value, 0
    return np.nan if rise < 0 else float(rise)
