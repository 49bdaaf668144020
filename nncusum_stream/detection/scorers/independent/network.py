"""`network` sees any dependence between features, also one that no correlation shows.

This is the classifier of NN-CUSUM (Gong, Lee, Cheng and Xie). A small network g is trained on the
logistic loss to tell recent stream rows from reference rows, so that it tends to the change's
log-likelihood ratio. Each row is scored before it is trained on, and its increment is

    log(e^g(x) / the mean of e^g over reference rows),

less the allowances of `SplitReference.log_ratios`.

A second sum takes g at a higher temperature, since a young network is too sure of itself.

Here the third feature takes the sign of the other two's product, and no pair shows it:

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> detector = calibrate(rng.normal(size=(3000, 3))).detector()
>>> rows = rng.normal(size=(1000, 3))
>>> rows[:, 2] = np.abs(rows[:, 2]) * np.sign(rows[:, 0] * rows[:, 1])
>>> detector.update(rows)[0].triggered_by
'network'
"""

from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from nncusum_stream.detection.learners.increments import Normaliser
from nncusum_stream.detection.learners.network import NetworkLearner, network_learner, warmed_up
from nncusum_stream.detection.learners.periodic import NetworkState
from nncusum_stream.detection.learners.strides import Outputs
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.scorers.independent.pool import (
    IndependentReference,
    PreparedRows,
    SplitReference,
    leaks_of,
)
from nncusum_stream.detection.scorers.interface import LikelihoodRatio
from nncusum_stream.serde.trees import supplied

# Chosen on the ten changes and HIGGS.
_SCALES = np.array([[1, 0.4]], np.float32)  # of g: one over each temperature
_STATISTICS = (LikelihoodRatio(share=2, memory=100),) * _SCALES.size

_LEAKS = leaks_of(_STATISTICS)


@dataclass
class NetworkScorerState:
    learner: NetworkState
    normaliser: Normaliser


@dataclass(frozen=True)
class Network:
    name: ClassVar[str] = "network"
    statistics: ClassVar = _STATISTICS

    warm: NetworkState  # after training on normal rows
    inputs: SplitReference = supplied()
    options: Any = supplied()  # `network` is the user's own, or None

    @classmethod
    def fit(cls, reference: IndependentReference) -> Self:
        pool, options, rng = reference
        return cls(warmed_up(pool.training.whitened, options.network, rng), pool, options)

    def start(self) -> NetworkScorerState:
        return NetworkScorerState(deepcopy(self.warm), Normaliser.start(_SCALES.size))

    def score(self, state: NetworkScorerState, rows: PreparedRows) -> Array:
        outputs = self._learner.advance(state.learner, rows.whitened, rows.position, rows.seed)
        scaled = Outputs(outputs.stream @ _SCALES, outputs.reference * _SCALES.T)
        return self.inputs.log_ratios(state.normaliser, scaled, rows, _LEAKS)

    @cached_property
    def _learner(self) -> NetworkLearner:
        pool = self.inputs
        return network_learner(pool.training.whitened, pool.testing.whitened, self.options.network)
