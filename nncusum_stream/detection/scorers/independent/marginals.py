"""`marginals` sees a change in the level, spread or shape of single features.

Each whitened feature is expanded into four functions, phi(x), that have a mean of 0 on normal
rows. Their running mean w on the stream estimates the change, as in an adaptive CUSUM (Sparks,
2000), and a row is scored by g(x) = w' phi(x). This is the linear function with the largest MMD
(maximum mean discrepancy) between the stream and the reference. The increment is

    log(e^g(x) / the mean of e^g over reference rows),

less the allowances of `SplitReference.log_ratios`.

There are six sums: three memories of w, each shrunk for many features moving and for a few.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> detector = calibrate(rng.normal(size=(3000, 10))).detector()
>>> rows = rng.normal(size=(500, 10))
>>> rows[:, 3] += 0.7
>>> detector.update(rows)[0].triggered_by
'marginals'
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

from nncusum_stream.detection.learners import linear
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

_STATISTICS = tuple(LikelihoodRatio(_SHARE, memory) for memory in linear.HEAD_MEMORIES)
_LEAKS = leaks_of(_STATISTICS)


@dataclass
class MarginalsState:
    learner: linear.LinearState
    normaliser: Normaliser


@dataclass(frozen=True)
class Marginals:
    name: ClassVar[str] = "marginals"
    statistics: ClassVar = _STATISTICS

    basis: linear.Basis
    inputs: SplitReference = supplied()

    @classmethod
    def fit(cls, reference: IndependentReference) -> Self:
        return cls(linear.fit_basis(reference.pool.training.whitened), reference.pool)

    def start(self) -> MarginalsState:
        return MarginalsState(self._learner.start(), Normaliser.start(len(_STATISTICS)))

    def score(self, state: MarginalsState, rows: PreparedRows) -> Array:
        outputs = self._learner.advance(state.learner, rows.whitened, rows.position, rows.seed)
        return self.inputs.log_ratios(state.normaliser, outputs, rows, _LEAKS)

    @cached_property
    def _learner(self) -> linear.LinearLearner:
        return linear.LinearLearner(self.basis, self.inputs.size, self.inputs.testing.whitened)
