"""`correlations` sees pairs of features that begin to move together, or stop.

The inputs are whitened, so on normal rows the product of any two has a mean of 0. This keeps the
running mean M of those products, a moving covariance matrix as in Hawkins and Maboudou-Tchao
(2008), and scores a row by g(x) = x' W x. W is M without its noise: a few outstanding entries for
one sum, and the leading eigenvector for the other. The increment is

    log(e^g(x) / the mean of e^g over reference rows),

less the allowances of `SplitReference.log_ratios`. Up to 64 features, x also holds their sizes,
so sizes that move together show too. Above 128, features are paired only within blocks
of that many.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> detector = calibrate(rng.normal(size=(3000, 10))).detector()
>>> rows = rng.normal(size=(1000, 10))
>>> rows[:, 1] = 0.6 * rows[:, 0] + 0.8 * rows[:, 1]
>>> detector.update(rows)[0].triggered_by
'correlations'
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

from nncusum_stream.detection.learners import pairs
from nncusum_stream.detection.learners.increments import Normaliser
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.scorers.independent.pool import (
    IndependentReference,
    PreparedRows,
    SplitReference,
    leaks_of,
)
from nncusum_stream.detection.scorers.interface import LikelihoodRatio
from nncusum_stream.serde.trees import supplied

_SHARE = 2  # chosen on the ten changes

_STATISTICS = (LikelihoodRatio(_SHARE, pairs.MEMORY),) * pairs.HEADS
_LEAKS = leaks_of(_STATISTICS)


@dataclass
class CorrelationsState:
    learner: pairs.PairState
    normaliser: Normaliser


@dataclass(frozen=True)
class Correlations:
    name: ClassVar[str] = "correlations"
    statistics: ClassVar = _STATISTICS

    products: pairs.Products
    inputs: SplitReference = supplied()

    @classmethod
    def fit(cls, reference: IndependentReference) -> Self:
        return cls(pairs.fit_products(reference.pool.training.whitened), reference.pool)

    def start(self) -> CorrelationsState:
        return CorrelationsState(self._learner.start(), Normaliser.start(pairs.HEADS))

    def score(self, state: CorrelationsState, rows: PreparedRows) -> Array:
        outputs = self._learner.advance(state.learner, rows.whitened, rows.position, rows.seed)
        return self.inputs.log_ratios(state.normaliser, outputs, rows, _LEAKS)

    @cached_property
    def _learner(self) -> pairs.PairLearner:
        return pairs.PairLearner(self.products, self.inputs.size, self.inputs.testing.whitened)
