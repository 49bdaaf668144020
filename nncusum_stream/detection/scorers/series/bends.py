"""`bends` sees a feature of a series leave a curve that it followed.

The curves are those of the scorer for independent rows. A `ResidualCusum` watches each one's error
and that error's size. Its limits come from curves that never saw the rows that they are tried on.
Where a driver is outside the reference's range, the curve is unknown and the sums stand still.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> noise = np.random.default_rng(0).normal(size=(4500, 3))
>>> rows = noise + np.roll(noise, 1, 0)
>>> rows[:, 1] = rows[:, 0] ** 2 + 0.3 * rows[:, 1]
>>> rows[4000:, 1] = rows[:500, 1]
>>> event = calibrate(rows[:4000]).detector().update(rows[4000:])[0]
>>> event.triggered_by, [feature.name for feature in event.features]
('bends', ['1', '0'])
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from nncusum_stream.detection.learners.curves.curve import Curve, errors_of
from nncusum_stream.detection.learners.curves.search import (
    FOLDS,
    MOST_LEFT,
    find_relations,
    folds_of,
)
from nncusum_stream.detection.numerics.arrays import Array, singles, take_columns
from nncusum_stream.detection.numerics.robust import quantiles
from nncusum_stream.detection.numerics.sampling import derive_seed
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations, SeriesInputs
from nncusum_stream.detection.scorers.series.reference import SeriesReference, has_heavy_tail
from nncusum_stream.detection.scorers.series.residual_cusum import SIDES, ResidualCusum
from nncusum_stream.serde.trees import supplied

# All by judgement.
_LARGEST = 8  # standard deviations of a value, and spreads of an error
_KNOWN = 0.002  # the quantile at either end of a driver's range

# Chosen on the series, for a target that is unsettled.
_SLACK = 1.0  # in spreads
_MOST_LEFT_IF_UNSETTLED = 0.35

_FITTING = 7  # any number that keeps this seed apart


@dataclass(frozen=True)
class SeriesCurves:
    name: ClassVar[str] = "bends"
    statistics: ClassVar = SIDES * 2

    curves: tuple[Curve, ...]
    known: Array  # (2, features): the range in which each may drive a curve
    cusum: ResidualCusum  # on the errors, and then on their sizes
    inputs: SeriesInputs = supplied()

    @classmethod
    def fit(cls, reference: SeriesReference) -> Self | None:
        inputs = reference.inputs
        rows = _values(inputs, reference.rows)
        eligible = (reference.steady > 0) & ~inputs.reading_filter.held
        most_left = np.where(reference.is_unsettled, _MOST_LEFT_IF_UNSETTLED, MOST_LEFT)
        if not (relations := find_relations(rows, most_left * eligible)):
            return None
        from nncusum_stream.detection.learners.curves.training import fit_curves  # torch is slow

        rng = np.random.default_rng(derive_seed(reference.task.seed, _FITTING))
        folds = folds_of(len(rows))
        parts = [rows, *(rows[folds != fold] for fold in range(FOLDS))]
        fitted = fit_curves([(relation, part) for part in parts for relation in relations], rng)
        curves, *by_fold = (
            fitted[k : k + len(relations)] for k in range(0, len(fitted), len(relations))
        )
        known = singles([quantiles(rows, _KNOWN), quantiles(rows, 1 - _KNOWN)])
        held_out = np.choose(folds[:, None], [_channels(each, known, rows) for each in by_fold])
        targets = [relation.target for relation in relations] * 2
        is_heavy_tailed = np.tile(has_heavy_tail(held_out[:, : len(relations)]), 2)
        slack = _SLACK * (is_heavy_tailed | ~reference.stationary[targets])
        cusum = ResidualCusum.fit(held_out, reference.chances[targets] / 2, slack, is_heavy_tailed)
        return cls(tuple(curves), known, cusum, inputs)

    def start(self) -> Array:
        return self.cusum.start()

    def score(self, state: Array, rows: Deviations) -> Array:
        channels = _channels(self.curves, self.known, _values(self.inputs, rows))
        of_errors, of_sizes = np.split(self.cusum.increments(state, channels), 2, 1)
        increments = np.zeros((*rows.unexplained.shape, len(self.statistics)), np.float32)
        targets = [curve.relation.target for curve in self.curves]
        increments[:, targets] = np.concatenate([of_errors, of_sizes], 2)
        return increments

    def with_drivers(self, evidence: Array) -> Array:
        """The `evidence` against each feature, where a target's drivers have a part of its own."""
        shared = [
            curve.blame(len(evidence)) * evidence[curve.relation.target] for curve in self.curves
        ]
        return np.asarray(np.max([evidence, *shared], 0))


def _values(inputs: SeriesInputs, rows: Deviations) -> Array:
    """As they came, since a curve holds whatever is due."""
    return np.clip(take_columns(rows.block.standardised, inputs.columns), -_LARGEST, _LARGEST)


def _channels(curves: Sequence[Curve], known: Array, values: Array) -> Array:
    errors = np.clip(errors_of(curves, values), -_LARGEST, _LARGEST)
    unknown = (values < known[0]) | (values > known[1])
    for place, curve in enumerate(curves):
        errors[unknown[:, curve.relation.drivers].any(1), place] = np.nan
    return singles(np.hstack([errors, np.abs(errors)]))
