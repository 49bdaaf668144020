"""`bends` sees a feature leave a curve that it followed, such as a turbine's power curve.

Whitening removes only straight relations. Where the reference has a bent one, a network forecasts
the feature's level and spread from a few others. The error, in those spreads, is ranked among the
reference's as in `extremes`: by its size, from above and from below.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rows = np.random.default_rng(0).normal(size=(4200, 4))
>>> rows[:, 1] = rows[:, 0] ** 2 + 0.3 * rows[:, 1]
>>> rows[4000:, 1] = rows[:200, 1]
>>> event = calibrate(rows[:4000]).detector().update(rows[4000:])[0]
>>> event.triggered_by, [feature.name for feature in event.features]
('bends', ['1', '0'])
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from nncusum_stream.detection.learners.curves.curve import Curve, errors_of
from nncusum_stream.detection.learners.curves.search import MOST_LEFT, find_relations
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.scorers.independent.extremes import log_ratio_by_rank
from nncusum_stream.detection.scorers.independent.pool import (
    IndependentReference,
    PreparedRows,
    SplitReference,
)
from nncusum_stream.detection.scorers.interface import LikelihoodRatio
from nncusum_stream.serde.trees import supplied

# All by judgement.
_SHARE = 4  # for all its statistics together
_SIZE, _ABOVE, _BELOW = np.abs, np.positive, np.negative
_SUMS = (_SIZE, 2.0), (_SIZE, 0.7), (_ABOVE, 0.7), (_BELOW, 0.7)  # each with its shift


@dataclass(frozen=True)
class IndependentCurves:
    name: ClassVar[str] = "bends"

    curves: tuple[Curve, ...]
    inputs: SplitReference = supplied()

    @classmethod
    def fit(cls, reference: IndependentReference) -> Self | None:
        rows = reference.pool.training_scores
        if not (relations := find_relations(rows, np.full(rows.shape[1], MOST_LEFT))):
            return None
        from nncusum_stream.detection.learners.curves.training import fit_curves  # torch is slow

        curves = fit_curves([(relation, rows) for relation in relations], reference.rng)
        return cls(tuple(curves), reference.pool)

    @property
    def statistics(self) -> list[LikelihoodRatio]:
        count = len(self.curves) * len(_SUMS)
        return [LikelihoodRatio(_SHARE / count)] * count

    def start(self) -> None:
        return None

    def score(self, state: None, rows: PreparedRows) -> Array:
        """A row that lacks one of a curve's features adds nothing to its sums."""
        increments = []
        for errors, tables in zip(errors_of(self.curves, rows.scores).T, self._tables, strict=True):
            for (side, _), (ordered, by_rank) in zip(_SUMS, tables, strict=True):
                outdone = len(ordered) - np.searchsorted(ordered, side(errors))
                increments.append(np.where(np.isnan(errors), 0, by_rank[outdone]))
        return np.column_stack(increments)

    def evidence(self, since_onset: PreparedRows) -> Array:
        """Against each feature: those of the curve that has parted most."""
        sums = self.score(None, since_onset).sum(0)
        return self.curves[int(sums.argmax()) // len(_SUMS)].blame(since_onset.scores.shape[1])

    @cached_property
    def _tables(self) -> list[list[tuple[Array, Array]]]:
        """For each curve and sum: the reference's values in order, and the increment by rank."""
        by_rank = {shift: log_ratio_by_rank(self.inputs.size, shift) for _, shift in _SUMS}
        return [
            [(np.sort(side(errors)), by_rank[shift]) for side, shift in _SUMS]
            for errors in errors_of(self.curves, self.inputs.testing_scores).T
        ]
