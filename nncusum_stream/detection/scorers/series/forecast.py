"""The inputs of the scorers for a dependent series: channels that are steady while it is normal.

Each feature gives four: its level, its jump, its error against a forecast from its own past, and
that error's size. The last channel is the size of the whole row's errors, given how they usually
go together. No single stray value moves any of them far.

The constants here were chosen on the Tennessee Eastman, SKAB and ASD sets.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, first_columns, kernel, singles
from nncusum_stream.detection.numerics.imputation import donors_from, fill
from nncusum_stream.detection.numerics.whitening import Whitener, fit_whitener, whiten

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
        return start(len(self.scale))

    def prepare(self, state: ForecastState, rows: Array, position: int, seed: int) -> Channels:
        rows = first_columns(rows, len(self.scale))
        past = look_back(state.past, rows, np.zeros(len(rows), bool))
        return self.channels(rows, past, position, seed)

    def channels(self, rows: Array, past: Array, position: int, seed: int) -> Channels:
        errors = _errors(self.weights, rows, past) / self.scale
        errors = np.minimum(np.maximum(errors, -self.largest), self.largest)
        errors = fill(self.whitener, self.donors, errors, position, seed)
        whitened = whiten(self.whitener, errors)
        distance = np.minimum(_distance(whitened), np.float32(self.largest_distance))
        values = np.concatenate((past[0], past[1], errors, np.abs(errors), distance), 1)
        return Channels(values, whitened, past[0] + 0 * rows, position, seed)


def start(width: int) -> ForecastState:
    return ForecastState(np.zeros((8, width), np.float32))


@kernel
def look_back(state: Array, rows: Array, starts: Array) -> Array:
    """(4, rows, features): level, jump, last value, and recent level before this row.

    The level is the median of three values. Where there is no fair forecast, at a start or
    across a gap, the last value is NaN.
    """
    out = np.zeros((4, len(rows), rows.shape[1]), np.float32)
    last, second, level, older, smooth, seen, gap, blur = range(8)
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            past, value = state[:, j], rows[i, j]
            if starts[i]:
                past[seen] = 0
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


def fit_forecast(rows: Array, past: Array, rng: np.random.Generator) -> Forecast:
    """Least squares for each feature on its own past, from `look_back`."""
    fair = np.isfinite(past[2])
    count = np.maximum(fair.sum(0), 1)
    last, smooth, target = (np.where(fair, a, np.float32(0)) for a in (past[2], past[3], rows))
    inputs = singles(fair), last, smooth
    gram = np.array([[np.einsum("ij,ij->j", a, b, dtype=float) for a in inputs] for b in inputs])
    moment = np.array([np.einsum("ij,ij->j", a, target, dtype=float) for a in inputs])
    gram = (gram / count).T + 1e-6 * np.eye(3)
    weights = singles(np.linalg.solve(gram, (moment / count).T[..., None])[..., 0].T)
    errors = _errors(weights, rows, past)
    scale = singles(np.maximum(np.sqrt(np.nansum(errors**2, 0) / count), 1e-4))
    scale[scale <= 1e-4] = 1  # nothing happens in these rows; keep the feature's own scale
    errors /= scale
    largest = singles(2 * np.maximum(np.quantile(np.nan_to_num(np.abs(errors)), 0.995, 0), 3.5))
    errors = np.clip(errors, -largest, largest)
    whitener, donors = fit_whitener(errors, ridge=0.05), donors_from(errors, rng)
    distance = _distance(whiten(whitener, fill(whitener, donors, errors, 0, 0)))
    farthest = 2 * max(np.quantile(distance, 0.995), distance.mean() + 3.5 * distance.std())
    return Forecast(weights, scale, largest, whitener, donors, float(farthest))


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
