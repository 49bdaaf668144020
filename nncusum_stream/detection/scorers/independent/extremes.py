"""`extremes` sees a gross change within a few rows, before anything has been learned.

It ranks each of a row's seven summaries among the reference's, from above and from below, and
keeps a rank CUSUM for each (McDonald, 1990). A row with the tail probability p adds

    d z - d^2 / 2,  where z is the normal quantile of 1 - p,

which is the log-likelihood ratio of a normal shift of d. A rank is bounded, so a wild row
counts for no more than the reference's most extreme one.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> detector = calibrate(rng.normal(size=(3000, 10))).detector()
>>> [event] = detector.update(3 * rng.normal(size=(50, 10)))
>>> event.triggered_by, event.index < 10
('extremes', True)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.special import betaincinv, ndtri

from nncusum_stream.detection.numerics.arrays import Array, kernel
from nncusum_stream.detection.scorers.independent.pool import (
    SUMMARIES,
    IndependentReference,
    PreparedRows,
    SplitReference,
)
from nncusum_stream.detection.scorers.interface import LikelihoodRatio
from nncusum_stream.serde.trees import supplied

_SHIFT = 2.2  # d, at which these sums are quickest. Chosen on the ten changes, as is the share
_SHARE = 0.5
_CONFIDENCE = 0.95  # by convention


@dataclass(frozen=True)
class Extremes:
    name: ClassVar[str] = "extremes"
    statistics: ClassVar = (LikelihoodRatio(_SHARE),) * (2 * SUMMARIES)

    inputs: SplitReference = supplied()

    @classmethod
    def fit(cls, reference: IndependentReference) -> Self:
        return cls(reference.pool)

    def start(self) -> None:
        return None

    def score(self, state: None, rows: PreparedRows) -> Array:
        return _score(self._ordered, self._increment_by_rank, rows.summaries)

    @cached_property
    def _ordered(self) -> Array:
        """The reference's summaries (SUMMARIES, rows), each sorted."""
        return np.sort(np.ascontiguousarray(self.inputs.testing.summaries.T))

    @cached_property
    def _increment_by_rank(self) -> Array:
        return log_ratio_by_rank(self.inputs.size, _SHIFT)


def log_ratio_by_rank(count: int, shift: float) -> Array:
    """For a row that k of `count` reference rows equal or outdo, k from 0 up.

    p is taken at its upper confidence bound (Clopper and Pearson): the rate must hold for
    this reference, not just for an average one. A row that all outdo counts as if one did not,
    since p = 1 has no quantile.
    """
    outdone = np.arange(count + 1)
    tail = betaincinv(outdone + 1, np.maximum(count - outdone, 1), _CONFIDENCE)
    return np.asarray(-shift * ndtri(tail) - shift**2 / 2)


@kernel
def _score(ordered: Array, by_rank: Array, summaries: Array) -> Array:
    """For each summary, the increment for being high and then that for being low."""
    out = np.empty((len(summaries), 2 * SUMMARIES))
    count = ordered.shape[1]
    low = np.empty(len(summaries), np.uint64)
    for k in range(SUMMARIES):
        for i in range(len(low)):
            low[i] = 0
        span = count
        while span > 1:  # a binary search for all rows at once, so that their waits overlap
            half = np.uint64(span // 2)
            for i in range(len(low)):
                low[i] += np.uint64(ordered[k, low[i] + half] < summaries[i, k]) * half
            span -= span // 2
        for i in range(len(low)):
            value = summaries[i, k]
            below = np.int64(low[i]) + (ordered[k, low[i]] < value)
            up_to = below
            if below < count and ordered[k, below] == value:
                up_to = np.searchsorted(ordered[k], value, side="right")
            out[i, 2 * k] = by_rank[count - below]
            out[i, 2 * k + 1] = by_rank[up_to]
    return out
