"""One feature's level and spread as a function of a few others: a network of two hidden layers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, least, most, singles

LOG_SPREADS = -4.0, 1.0  # by judgement: the least and the most, against a feature's own of 0
_DRIVERS_PART = 0.5  # by judgement: of the target's blame


class CurveColumns(NamedTuple):
    target: int
    drivers: list[int]

    @property
    def members(self) -> list[int]:
        return [self.target, *self.drivers]


class Curve(NamedTuple):
    """Each layer is (outputs, inputs + 1), with its bias last."""

    relation: CurveColumns
    first: Array
    second: Array
    last: Array  # the level, and the log of the spread

    def errors(self, rows: Array) -> Array:
        """For each row, the target's distance from the curve in its spreads there, or NaN."""
        values = singles(rows[:, self.relation.members])
        return _errors(self.first, self.second, self.last, values)

    def blame(self, width: int) -> Array:
        """A part for each of so many features. The error cannot tell which of them is at fault."""
        parts = np.zeros(width)
        parts[self.relation.drivers], parts[self.relation.target] = _DRIVERS_PART, 1
        return parts


def errors_of(curves: Sequence[Curve], rows: Array) -> Array:
    """(rows, curves)."""
    return np.column_stack([curve.errors(rows) for curve in curves])


@kernel
def _layer(weights: Array, inputs: Array, outputs: Array, floor: float) -> None:
    for unit in range(len(outputs)):
        total = weights[unit, len(inputs)]
        for j in range(len(inputs)):
            total += weights[unit, j] * inputs[j]
        outputs[unit] = most(total, np.float32(floor))


@kernel
def _errors(first: Array, second: Array, last: Array, values: Array) -> Array:
    errors, due = np.full(len(values), np.nan, np.float32), np.empty(2, np.float32)
    lower, upper = np.empty(len(first), np.float32), np.empty(len(second), np.float32)
    for i in range(len(values)):
        if not np.isnan(values[i].sum()):
            _layer(first, values[i, 1:], lower, 0.0)
            _layer(second, lower, upper, 0.0)
            _layer(last, upper, due, -np.inf)
            log_spread = least(most(np.float64(due[1]), LOG_SPREADS[0]), LOG_SPREADS[1])
            errors[i] = (values[i, 0] - due[0]) / np.exp(log_spread)
    return errors
