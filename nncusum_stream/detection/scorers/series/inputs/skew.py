"""Features such as a latency, whose noise is in proportion to their level, are read as logarithms.

On its own scale a spike brings larger noise with it, and the two would pass for a fault. A feature
that wanders is left as it is: its limits are wide already, and logarithms would hide its surges.
"""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, singles
from nncusum_stream.detection.numerics.robust import quantiles
from nncusum_stream.detection.numerics.wandering import wander

# All by judgement. A skew is Hinkley's (1975), between -1 and 1.
_TAIL = 0.02
_SKEWED = 0.08
_SKEW_LEFT = 0.7  # of it, at most, in the logarithms
_FLOOR = 0.01  # of the reference's least value. Anything lower, such as 0, counts as this


class Logarithms(NamedTuple):
    features: Array
    zeros: Array  # where each one's own 0 lies, in standardised values
    floors: Array

    @classmethod
    def fit(cls, values: Array, zeros: Array) -> "Logarithms":
        """`zeros` is NaN for a feature whose `values` are not simply standardised."""
        least, low, middle, high = (
            quantiles(values, share) - zeros for share in (0, _TAIL, 0.5, 1 - _TAIL)
        )
        positive = np.flatnonzero((least > 0) & (high > low))
        marks = np.array([low, middle, high])[:, positive]
        plain, logged = _skew(*marks), _skew(*np.log(marks))
        features = positive[(plain > _SKEWED) & (np.abs(logged) < _SKEW_LEFT * plain)]
        features = features[wander(np.log(values[:, features] - zeros[features])) == 0]
        return cls(features, singles(zeros[features]), singles(_FLOOR * least[features]))

    def take(self, values: Array) -> Array:
        """In place, in `values` (rows, features)."""
        if len(self.features):
            # In double precision, so that vector and scalar code round to the same single.
            above_zero = np.maximum(values[:, self.features] - self.zeros, self.floors)
            values[:, self.features] = np.log(above_zero.astype(float))
        return values


def _skew(low: Array, middle: Array, high: Array) -> Array:
    return np.asarray((high + low - 2 * middle) / (high - low))
