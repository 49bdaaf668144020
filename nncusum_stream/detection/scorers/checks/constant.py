"""`constant` sees a column that never varied in the reference leave its value.

It has no spread to be measured in, so other scorers leave it out. This is a Bernoulli CUSUM
(Reynolds and Stoumbos, 1999): S = max(S + 1, 0) in a row off the value, and max(S - 0.1, 0) in a
row at it. One stray value is no change, and several close together are. Missing counts as at it.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> detector = calibrate(rng.normal(size=(1000, 2)) * [1, 0]).detector()
>>> [event] = detector.update(rng.normal(size=(20, 2)) * [1, 0] + [0, 1])
>>> event.triggered_by, event.index
('constant', 5)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.scorers.checks.bernoulli import Bernoulli
from nncusum_stream.detection.scorers.checks.standardised import CheckReference
from nncusum_stream.detection.scorers.interface import CHECK

# All by judgement.
_FORGOTTEN = 0.1  # of a stray, in each row at the value
_FEWEST_STRAYS = 4
_CEILING = 2.0  # of a sum, in limits

_UNSEEN_STRAYS = 3
"""The rule of three: what never happened in n rows may yet happen 3 times in n."""


@dataclass
class ConstantState:
    sums: Array


@dataclass(frozen=True)
class Constant:
    name: ClassVar[str] = "constant"
    statistics: ClassVar = (CHECK,)

    first: int  # the columns from here on are the constants
    count: int
    limit: float  # how many strays, close together, are still normal

    @classmethod
    def fit(cls, reference: CheckReference) -> Self | None:
        rows, width = reference.rows.shape
        if width == reference.varying:
            return None
        # The odds against another stray before the last one is forgotten; even odds would never do.
        odds = max(rows / (_UNSEEN_STRAYS / _FORGOTTEN), 2)
        limit = max(_FEWEST_STRAYS, 1 + reference.log_odds / np.log(odds))
        return cls(reference.varying, width - reference.varying, float(limit))

    def start(self) -> ConstantState:
        return ConstantState(np.zeros(self.count))

    def score(self, state: ConstantState, rows: Array) -> Array:
        return self._cusum.score(state.sums, self._strays(rows))

    def lengths(self, recent: Array) -> Array:
        """Per column, for how many of the last rows it has been straying, or 0."""
        return np.pad(self._cusum.lengths(self._strays(recent)), (self.first, 0))

    def _strays(self, rows: Array) -> Array:
        return np.abs(rows[:, self.first :]) > 1  # a constant is scaled by its rounding noise

    @cached_property
    def _cusum(self) -> Bernoulli:
        return Bernoulli(np.full(self.count, _FORGOTTEN), np.full(self.count, self.limit), _CEILING)
