"""Choosing between the default network and a user's own, and warming either up."""

from typing import Any, Protocol

import numpy as np

from nncusum_stream.detection.learners import periodic
from nncusum_stream.detection.learners.periodic import NetworkState
from nncusum_stream.detection.learners.strides import STRIDE, Outputs
from nncusum_stream.detection.numerics.arrays import Array, singles

_WARM_UP_ROWS = 600 * STRIDE  # by judgement: six memories of Adam's second moment
_FIRST_SQUARE = 1e-3  # by judgement: starting that moment high stands in for bias correction


class NetworkLearner(Protocol):
    def advance(self, state: NetworkState, rows: Array, position: int, seed: int) -> Outputs: ...


def network_learner(training: Array, testing: Array, network: Any) -> NetworkLearner:
    if network is None:
        return periodic.PeriodicNetworkLearner(training, testing)
    from nncusum_stream.detection.learners.torch_network import TorchLearner  # slow to import

    return TorchLearner(training, testing, network)


def warmed_up(training: Array, network: Any, rng: np.random.Generator) -> NetworkState:
    """The state after training on normal rows, as it would be deep in a normal stream."""
    weights = _initial_weights(training.shape[1], network, rng)
    moments = singles([np.zeros_like(weights), np.full_like(weights, _FIRST_SQUARE)])
    remembered = training[rng.integers(len(training), size=periodic.REMEMBERED)]
    state = NetworkState(weights, moments, remembered)
    rows = training[rng.integers(len(training), size=_WARM_UP_ROWS)]
    network_learner(training, training, network).advance(state, rows, 0, int(rng.integers(1 << 62)))
    return state


def _initial_weights(width: int, network: Any, rng: np.random.Generator) -> Array:
    if network is None:
        return periodic.initial_weights(width, rng)
    from nncusum_stream.detection.learners.torch_network import initial_weights

    return initial_weights(network, width, int(rng.integers(1 << 31)))
