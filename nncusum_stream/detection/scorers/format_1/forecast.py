"""The inputs of these scorers: channels that are steady while it is normal.

Each feature gives four: its level, its jump, its error against a forecast from its own past, and
that error's size. The last channel is the size of the whole row's errors, given how they usually
go together. No single stray value moves any of them far.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.expectation.due import Block
from nncusum_stream.detection.numerics.arrays import Array, first_columns, kernel
from nncusum_stream.detection.numerics.imputation import fill
from nncusum_stream.detection.numerics.whitening import Whitener, whiten

LEVEL, JUMP, ERROR, SIZE = range(4)
_SMOOTHING = 5.0


class Channels(NamedTuple):
    """What these scorers read."""

    values: Array  # (rows, 4 x features + 1)
    whitened: Array  # the forecast errors (rows, features), with their correlation removed
    levels: Array  # the level channels, missing where the rows are
    position: int
    seed: int


@dataclass
class ForecastState:
    past: Array  # (8, features), as `look_back` names them


@dataclass(frozen=True)
class Forecast:
    weights: Array  # (3, features): a constant, the last value, the recent level
    scale: Array
    largest: Array  # errors are cut off here, in their standard deviations
    whitener: Whitener
    donors: Array
    largest_distance: float

    def start(self) -> ForecastState:
        return ForecastState(np.zeros((8, len(self.scale)), np.float32))

    def prepare(self, state: ForecastState, block: Block, position: int, seed: int) -> Channels:
        rows = first_columns(block.rows, len(self.scale))
        past = look_back(state.past, rows)
        errors = _errors(self.weights, rows, past) / self.scale
        errors = np.minimum(np.maximum(errors, -self.largest), self.largest)
        errors = fill(self.whitener, self.donors, errors, position, seed)
        whitened = whiten(self.whitener, errors)
        distance = np.minimum(_distance(whitened), np.float32(self.largest_distance))
        values = np.concatenate((past[0], past[1], errors, np.abs(errors), distance), 1)
        return Channels(values, whitened, past[0] + 0 * rows, position, seed)


@kernel
def look_back(state: Array, rows: Array) -> Array:
    """(4, rows, features): level, jump, last value, and recent level before this row.

    The level is the median of three values. Where there is no fair forecast, at a start or
    across a gap, the last value is NaN.
    """
    out = np.zeros((4, len(rows), rows.shape[1]), np.float32)
    last, second, level, older, smooth, seen, gap, blur = range(8)
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            past, value = state[:, j], rows[i, j]
            fair = past[seen] >= 3 and past[gap] == 0 and not np.isnan(value)
            out[2, i, j], out[3, i, j] = past[last] if fair else np.nan, past[smooth]
            if np.isnan(value):
                past[gap] = min(past[gap] + 1, 1000)
                continue
            past[blur], past[gap] = 0.7 * past[blur] + past[gap], 0
            past[blur] *= past[blur] > 0.01
            past[seen] = min(past[seen] + 1, 4)
            low, high = min(past[last], past[second]), max(past[last], past[second])
            median = min(max(value, low), high)
            if past[seen] == 3:
                past[level] = past[older] = past[smooth] = median
            if past[seen] >= 3:
                out[0, i, j], out[1, i, j] = median, (median - past[older]) / (1 + past[blur])
                past[smooth] += (median - past[smooth]) / _SMOOTHING
                past[older], past[level] = past[level], median
            past[second], past[last] = past[last], value
    return out


def _errors(weights: Array, rows: Array, past: Array) -> Array:
    return np.asarray(rows - weights[0] - weights[1] * past[2] - weights[2] * past[3])


@kernel
def _distance(whitened: Array) -> Array:
    out = np.empty((len(whitened), 1), np.float32)
    for i in range(len(whitened)):
        total = np.float32(0)
        for value in whitened[i]:
            total += value * value
        out[i, 0] = np.sqrt(total / whitened.shape[1])
    return out
