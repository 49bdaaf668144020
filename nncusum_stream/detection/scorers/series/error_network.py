"""`error-network` sees a new dependence between the features' forecast errors.

Those errors are nearly independent from row to row, so the network and the products of pairs can
learn on them. The increment is the paper's: g(x) less its mean on the reference, here in spreads
of g, less a drift as large as the most that g made of a held-out stretch.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> noise = np.random.default_rng(0).normal(size=(4000, 4))
>>> noise[3000:, 1] = noise[3000:, 0]
>>> rows = noise + 0.5 * np.roll(noise, 1, 0)
>>> calibrate(rows[:3000]).detector().update(rows[3000:])[0].triggered_by
'error-network'
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.signal import lfilter

from nncusum_stream.detection.explain.onset import Cause, locate
from nncusum_stream.detection.learners import pairs
from nncusum_stream.detection.learners.increments import Normaliser
from nncusum_stream.detection.learners.network import NetworkLearner, network_learner, warmed_up
from nncusum_stream.detection.learners.periodic import NetworkState
from nncusum_stream.detection.learners.strides import LARGEST, Outputs, bounded
from nncusum_stream.detection.lifecycle import cusum
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.autocorrelation import correlation_times
from nncusum_stream.detection.numerics.sampling import derive_seed, halves
from nncusum_stream.detection.scorers.interface import FixedThreshold
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations
from nncusum_stream.detection.scorers.series.reference import FEW_LEVELS, SeriesReference
from nncusum_stream.serde.trees import supplied

_HEADS = 1 + pairs.HEADS
_TRIALS = 5  # any number that keeps their seed apart

# Chosen on the rates, and on the Tennessee Eastman, SKAB and ASD sets.
_FOLDS = 4
_SHORTEST_TRIAL = 400  # rows that the network is given to learn a held-out stretch
_LEAST_DRIFT = 0.3
_DRIFT_MEMORY = 100  # rows, over which what g made of a stretch is averaged
_PEAK_MARGIN = 4
_FEWEST_ROWS = 3  # at the largest increment, that reach a threshold


@dataclass
class ErrorNetworkState:
    network: NetworkState
    pairs: pairs.PairState
    normaliser: Normaliser


@dataclass(frozen=True)
class ErrorNetwork:
    name: ClassVar[str] = "error-network"

    steady: Array  # 1 for each feature that it reads, else 0
    warm: NetworkState
    training: Array
    testing: Array
    products: pairs.Products
    drifts: Array
    thresholds: Array
    options: Any = supplied()

    @classmethod
    def fit(cls, reference: SeriesReference) -> "ErrorNetwork | None":
        task, rng = reference.task, reference.rng
        # A slow feature is sure to differ from its reference somehow, and g would find how.
        steady = reference.steady
        if steady.sum() < 2 and task.options.network is None:
            return None
        errors = bounded(reference.rows.whitened) * steady
        warm = warmed_up(rng.permutation(errors), task.options.network, rng)

        def comparing_with(rows: Array) -> "ErrorNetwork":
            training, testing = halves(rows, rng)
            products, unset = pairs.fit_products(training), np.zeros(_HEADS)
            return cls(steady, warm, training, testing, products, unset, unset, task.options)

        trials, seed = [], derive_seed(task.seed, _TRIALS)
        for fold in np.array_split(np.arange(len(errors)), _FOLDS):
            trial = comparing_with(np.delete(errors, fold, 0))
            stream = np.resize(errors[fold], (max(len(fold), _SHORTEST_TRIAL), len(steady)))
            trials.append(trial._standard_scores(trial.start(), stream, 0, seed))
        # A system with a slow feature has not shown all its states in the others either.
        widening = np.sqrt(1 + FEW_LEVELS / reference.independent_levels.min())
        chance = 2 * len(steady) * reference.chance / _HEADS
        drifts, thresholds = _limits(np.vstack(trials), widening, chance)
        thresholds *= _clustering(errors, reference) ** 2
        return replace(comparing_with(errors), drifts=drifts, thresholds=thresholds)

    @property
    def statistics(self) -> list[FixedThreshold]:
        return [FixedThreshold(threshold, cumulative=True) for threshold in self.thresholds]

    def start(self) -> ErrorNetworkState:
        return ErrorNetworkState(deepcopy(self.warm), self._pairs.start(), Normaliser.start(_HEADS))

    def score(self, state: ErrorNetworkState, rows: Deviations) -> Array:
        scores = self._standard_scores(state, rows.whitened, rows.position, rows.seed)
        return np.asarray(scores - self.drifts)

    def explain(self, recent: Deviations, run_length: int) -> Cause:
        errors = recent.whitened * self.steady
        return locate(errors, errors, run_length)

    def _standard_scores(
        self, state: ErrorNetworkState, errors: Array, position: int, seed: int
    ) -> Array:
        errors = bounded(errors) * self.steady
        each = (
            self._network.advance(state.network, errors, position, seed),
            self._pairs.advance(state.pairs, errors, position, seed),
        )
        outputs = Outputs(*(np.concatenate(parts, 1) for parts in zip(*each, strict=True)))
        return bounded(state.normaliser.standard_scores(outputs, position))

    @cached_property
    def _network(self) -> NetworkLearner:
        return network_learner(self.training, self.testing, self.options.network)

    @cached_property
    def _pairs(self) -> pairs.PairLearner:
        return pairs.PairLearner(self.products, len(self.training), self.testing)


def _clustering(errors: Array, reference: SeriesReference) -> float:
    """1 for independent errors. Those that swing or burst give large increments in runs.

    Chosen on the rates: its square keeps the rate on oscillations and on bursts.
    """
    times = correlation_times(errors - errors.mean(0)).for_variance
    return float(np.where(reference.stationary, times, 1).max() * reference.burst_margin.max())


def _limits(scores: Array, widening: float, chance: float) -> tuple[Array, Array]:
    """The drift is the most that g made of a normal stretch, so only more counts."""
    running = lfilter([1 / _DRIFT_MEMORY], [1, 1 / _DRIFT_MEMORY - 1], scores, axis=0)
    growth = np.sqrt(max(-np.log(chance) / np.log(len(scores) + 1), 1))  # of a normal's peak
    lasting = running.max(0) * growth
    drifts = np.maximum(lasting, _LEAST_DRIFT) * widening
    variance = scores.var(0) * correlation_times(scores - scores.mean(0)).for_mean
    seen = np.array([cusum.path(series.copy()).max() for series in (scores - drifts).T])
    in_theory = -np.log(chance) * np.maximum(variance, 1) / (2 * drifts - _LEAST_DRIFT)  # Wald's
    thresholds = np.maximum(np.maximum(in_theory, _PEAK_MARGIN * seen), _FEWEST_ROWS * LARGEST)
    return drifts.astype(float), thresholds.astype(float)
