"""Remembering a shift of features that depend on their past, with a matched filter.

A network would learn whatever else set that stretch apart from the reference, since any two
stretches of a real series differ. So g is linear, in just the features that the alarm blamed, and
its CUSUM rises only while they are more than half of the way to where they were then.
"""

from collections.abc import Collection

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.lifecycle import cusum
from nncusum_stream.detection.memory.feature_space import CusumParameters
from nncusum_stream.detection.memory.log_ratio_model import LogRatioModel
from nncusum_stream.detection.numerics.arrays import Array, take_columns
from nncusum_stream.detection.numerics.autocorrelation import correlation_times
from nncusum_stream.detection.scorers.series.sample import ReferenceSample

_LARGEST = 1e4  # standard deviations. Derived: a lesson is kept in half precision

# By judgement.
_FEWEST_ROWS = 4  # that reach the threshold
_PEAK_MARGIN = 2
_CORRELATION_TIMES = 2  # that a heavy-tailed feature must stay out for, as in `level`


class SeriesFeatureSpace:
    training_set_rows = 200  # by judgement

    def __init__(self, sample: ReferenceSample, columns: Array, names: list[str]) -> None:
        self._sample, self._columns, self.names = sample, columns, names

    def inputs(self, block: Block, index: int, seed: int) -> Array:
        return _plain(take_columns(block.rows, self._columns))

    def learn(
        self, training_set: Array, blamed: Collection[str], rng: np.random.Generator
    ) -> LogRatioModel | None:
        level = np.median(training_set, 0)
        moved = np.isin(self.names, list(blamed)) & self._is_far(level)
        return LogRatioModel.straight(level * moved) if moved.any() else None

    def cusum_parameters(
        self, function: LogRatioModel, level: Array, arl: float
    ) -> CusumParameters:
        moved, half_way = function.linear != 0, float(function(level[None])[0]) / 2
        if not moved.any() or not self._is_far(level)[moved].all():
            return CusumParameters(half_way, half_way, np.inf)
        values = function(_plain(self._sample.rows))
        time = float(correlation_times(values[:, None] - values.mean()).for_mean[0])
        heavy = self._sample.heavy_tailed[moved].any()
        cusum_parameters = CusumParameters(
            half_way, half_way + (0 if heavy else float(values.std())), np.inf
        )
        in_theory = np.log(arl) * values.var() * time / (2 * half_way)  # Wald's
        seen = _PEAK_MARGIN * cusum.path(cusum_parameters.increments(values)).max()
        rows = max(_FEWEST_ROWS, _CORRELATION_TIMES * time if heavy else 0)
        return cusum_parameters._replace(
            threshold=float(max(in_theory, seen, rows * cusum_parameters.largest))
        )

    def independent_rows(self, count: int) -> float:
        return 1

    def _is_far(self, level: Array) -> Array:
        """Whether half of the way there is beyond what each feature may wander."""
        return np.asarray(np.abs(level) / 2 > self._sample.allowance)


def _plain(rows: Array) -> Array:
    return np.asarray(np.clip(np.nan_to_num(rows), -_LARGEST, _LARGEST))
