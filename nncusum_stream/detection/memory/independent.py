"""Remembering a change of independent features, with a small network.

The increment is g less the log of the mean of e^g over reference rows that g never saw. On normal
rows e^increment then has a mean of at most 1, so the false-alarm rate holds whatever was learned.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.lifecycle.thresholds import martingale_threshold
from nncusum_stream.detection.memory.feature_space import CusumParameters
from nncusum_stream.detection.memory.log_ratio_model import LogRatioModel
from nncusum_stream.detection.memory.training import by_moments, train
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.scorers.independent.pool import (
    SUMMARIES,
    PreparedRows,
    SplitReference,
)

# All by judgement.
_HELD_OUT = 5  # one row in so many
_FACTORS = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0)  # of g, among which held-out rows choose
_SURE = 3  # standard errors, by which held-out changed rows must outscore normal ones


class IndependentFeatureSpace:
    training_set_rows = 3000  # chosen on the ten changes

    def __init__(self, pool: SplitReference, names: list[str]) -> None:
        self._pool = pool
        self.names = [*(f"feature {n}" for n in names), *(f"summary {k}" for k in range(SUMMARIES))]

    def inputs(self, block: Block, index: int, seed: int) -> Array:
        return _inputs(self._pool.prepare(None, block, index, seed))

    def learn(
        self, training_set: Array, blamed: Collection[str], rng: np.random.Generator
    ) -> LogRatioModel | None:
        changed, held_changed = _split(rng.permutation(training_set))
        normal, held_normal = _split(_inputs(self._pool.training))
        candidates = (
            by_moments(changed, normal),
            train(changed, normal, (held_changed, held_normal), rng),
        )
        best, quickest = None, 0.0
        for function in candidates:
            on_changed, on_reference = function(held_changed), function(self._testing)
            error = np.sqrt(
                on_changed.var() / len(on_changed) + on_reference.var() / self._pool.size
            )
            if on_changed.mean() - on_reference.mean() <= _SURE * error:
                continue
            for factor in _FACTORS:
                pace = self._unlimited(factor * on_reference).increments(factor * on_changed).mean()
                if pace > quickest:
                    best, quickest = function.scaled(factor), pace
        return best

    def cusum_parameters(
        self, function: LogRatioModel, level: Array, arl: float
    ) -> CusumParameters:
        values = function(self._testing)
        cusum_parameters = self._unlimited(values)
        return cusum_parameters._replace(
            threshold=martingale_threshold(cusum_parameters.increments(values), arl, None)
        )

    def independent_rows(self, count: int) -> float:
        return count

    def _unlimited(self, values: Array) -> CusumParameters:
        """From g on the reference. The offset gives e^increment a mean of 1, even if the reference
        lacks one row beyond its highest, and has a mean that is a standard error too low."""
        largest, values = self._pool.largest_step, np.append(values, values.max() + values.std())

        def excess(offset: float) -> float:
            odds = np.exp(np.minimum(values - offset, largest))
            return float(odds.mean() + odds.std() / np.sqrt(len(odds)) - 1)

        return CusumParameters(
            float(brentq(excess, values.min() - 1, values.max() + 1)), largest, np.inf
        )

    @cached_property
    def _testing(self) -> Array:
        return _inputs(self._pool.testing)


def _inputs(rows: PreparedRows) -> Array:
    return np.hstack([rows.whitened, rows.whitened_summaries])


def _split(rows: Array) -> tuple[Array, Array]:
    count = len(rows) // _HELD_OUT
    return rows[count:], rows[:count]
