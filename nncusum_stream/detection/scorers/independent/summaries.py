"""`summaries` sees all the features move a little, where none moves enough to show by itself.

It is the adaptive CUSUM of `marginals`, on seven summaries s(x) of a whole row, such as its sum
and its sum of squares. A summary adds up what the features have in common, and their noise
cancels. With w the running mean of phi(s(x)) and g(x) = w' phi(s(x)), the increment is

    log(e^g(x) / the mean of e^g over reference rows),

less the allowances of `SplitReference.log_ratios`.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> detector = calibrate(rng.normal(size=(4000, 100))).detector()
>>> detector.update(rng.normal(size=(1000, 100)) + 0.06)[0].triggered_by
'summaries'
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

_SHARE = 1  # chosen on the ten changes

_STATISTICS = tuple(LikelihoodRatio(_SHARE, memory) for memory in linear.HEAD_MEMORIES)
_LEAKS = leaks_of(_STATISTICS)


@dataclass
class SummariesState:
    learner: linear.LinearState
    normaliser: Normaliser


@dataclass(frozen=True)
class Summaries:
    name: ClassVar[str] = "summaries"
    statistics: ClassVar = _STATISTICS

    basis: linear.Basis
    inputs: SplitReference = supplied()

    @classmethod
    def fit(cls, reference: IndependentReference) -> Self:
        return cls(linear.fit_basis(reference.pool.training.whitened_summaries), reference.pool)

    def start(self) -> SummariesState:
        return SummariesState(self._learner.start(), Normaliser.start(len(_STATISTICS)))

    def score(self, state: SummariesState, rows: PreparedRows) -> Array:
        values = rows.whitened_summaries
        outputs = self._learner.advance(state.learner, values, rows.position, rows.seed)
        return self.inputs.log_ratios(state.normaliser, outputs, rows, _LEAKS)

    @cached_property
    def _learner(self) -> linear.LinearLearner:
        pool = self.inputs
        return linear.LinearLearner(self.basis, pool.size, pool.testing.whitened_summaries)
