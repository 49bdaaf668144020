"""`unseen` sees a code that the reference never had, such as a status of 503.

By its size it may lie among the known ones, where no other scorer notices it. This is a Bernoulli
CUSUM on rows with an unknown code. How often one may come by chance is the Good-Turing estimate:
about as often as the codes that the reference showed only once or twice.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rows = np.random.default_rng(0).choice([200, 304, 404], 3500, p=[0.8, 0.1, 0.1])
>>> rows[3000::10] = 302
>>> calibrate(rows[:3000]).detector().update(rows[3000:])[0].triggered_by
'unseen'
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, runs
from nncusum_stream.detection.scorers.checks.bernoulli import Bernoulli
from nncusum_stream.detection.scorers.checks.standardised import CheckReference
from nncusum_stream.detection.scorers.interface import CHECK

_UNSEEN = 3  # the rule of three: what never happened in n tries may yet happen 3 times in n

# All by judgement.
_FORGOTTEN = 0.02  # so a code that takes a few rows in a hundred is seen
_TIMES_CHANCE = 8  # at least, a code must come
_FEWEST_STRAYS = 4
_CEILING = 1.6
_SAME = 1e-4  # standard deviations


@dataclass
class UnseenState:
    sums: Array


@dataclass(frozen=True)
class Unseen:
    name: ClassVar[str] = "unseen"
    statistics: ClassVar = (CHECK,)

    columns: Array
    known: Array  # (columns, codes), standardised; filled up with repeats
    cusum: Bernoulli

    @classmethod
    def fit(cls, reference: CheckReference) -> Self | None:
        if not len(reference.codes):
            return None
        known, forgotten, limits = [], [], []
        for column in reference.rows[:, reference.codes].T:
            values = column[np.isfinite(column)]
            codes, counts = np.unique(values, return_counts=True)
            rate = (counts[counts < _UNSEEN].sum() + _UNSEEN) / len(column)
            # An unknown code may be expected to stay as long as the rarest known one does.
            stay = np.diff(runs(values == codes[counts.argmin()])).mean()
            known.append(codes)
            forgotten.append(max(_FORGOTTEN * len(values) / len(column), _TIMES_CHANCE * rate))
            strays = 1 + reference.log_odds / np.log(
                forgotten[-1] / rate * np.log(forgotten[-1] / rate)
            )
            limits.append(stay * max(strays, _FEWEST_STRAYS))
        table = np.array([np.resize(codes, max(map(len, known))) for codes in known])
        return cls(
            reference.codes, table, Bernoulli(np.array(forgotten), np.array(limits), _CEILING)
        )

    def start(self) -> UnseenState:
        return UnseenState(self.cusum.start())

    def score(self, state: UnseenState, rows: Array) -> Array:
        return self.cusum.score(state.sums, _unknown(self.columns, self.known, rows))

    def lengths(self, recent: Array) -> Array:
        """Per column, for how many of the last rows it has had unknown codes, or 0."""
        lengths = np.zeros(recent.shape[1], int)
        lengths[self.columns] = self.cusum.lengths(_unknown(self.columns, self.known, recent))
        return lengths


@kernel
def _unknown(columns: Array, known: Array, rows: Array) -> Array:
    flags = np.empty((len(rows), len(columns)), np.bool_)
    for i in range(len(rows)):
        for j in range(len(columns)):
            value, unknown = rows[i, columns[j]], True
            for code in known[j]:
                unknown &= abs(value - code) > _SAME  # false for a missing value
            flags[i, j] = unknown
    return flags
