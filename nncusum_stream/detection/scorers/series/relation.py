"""`relation` sees a feature that parts from the others, though it may stay in its own range.

Whitening leaves of each feature what the others do not explain: the regression-adjusted variables
of Hawkins (1991). A `ResidualCusum` watches that part's level, and another the size of the whitened
forecast error. Only features that the others largely explain are watched.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> noise = np.random.default_rng(0).normal(size=(4000, 4))
>>> rows = noise + np.roll(noise, 1, 0)
>>> rows[:, 1] = rows[:, 0] + 0.1 * rows[:, 1]
>>> rows[3000:, 1] += 0.3
>>> calibrate(rows[:3000]).detector().update(rows[3000:])[0].triggered_by
'relation'
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.robust import means
from nncusum_stream.detection.numerics.whitening import Whitener, whiten
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations
from nncusum_stream.detection.scorers.series.reference import SeriesReference
from nncusum_stream.detection.scorers.series.residual_cusum import SIDES, ResidualCusum

_RELATED = 1.3  # by judgement: whitening must stretch a feature's own moves by this much
_LEAST_TIE = 0.05  # by judgement: of one feature's move, that shows in what is left of another
_LEVEL_SLACK = 4.0  # chosen on the series: real features keep their levels' relations loosely


@dataclass(frozen=True)
class Relation:
    name: ClassVar[str] = "relation"
    statistics: ClassVar = SIDES * 2

    level: ResidualCusum
    spread: ResidualCusum

    @classmethod
    def fit(cls, reference: SeriesReference) -> Self | None:
        rows, chances = reference.rows, reference.chances / 2
        # Slow features are correlated by luck, and would part in any stream.
        in_level = (_stretch(reference.inputs.levels) > _RELATED) & (reference.steady > 0)
        in_errors = (_stretch(reference.inputs.errors) > _RELATED) & reference.measured
        if not (in_level.any() or in_errors.any()):
            return None
        slack, heavy = _LEVEL_SLACK * reference.is_unsettled, reference.is_heavy_tailed
        return cls(
            ResidualCusum.fit(rows.unexplained, chances, slack, heavy, in_level),
            ResidualCusum.fit(
                _sizes(rows),
                chances,
                reference.slack_of_size(means(_sizes(rows))),
                heavy,
                in_errors,
            ),
        )

    def start(self) -> Array:
        return np.array([self.level.start(), self.spread.start()])

    def score(self, state: Array, rows: Deviations) -> Array:
        level = self.level.increments(state[0], rows.unexplained)
        return np.concatenate([level, self.spread.increments(state[1], _sizes(rows))], 2)


def relatives(whitener: Whitener, feature: int) -> Array:
    """Flags for the features that are tied to this one."""
    direction = whitener.directions[:, feature] * whitener.gains
    return np.asarray(np.abs(direction @ whitener.directions) > _LEAST_TIE)


def _sizes(rows: Deviations) -> Array:
    return np.asarray(np.abs(rows.whitened) + 0 * rows.own.error)


def _stretch(whitener: Whitener) -> Array:
    """The length of each feature's unit move after whitening: 1 if it has no relatives."""
    moves = np.diag(1 / whitener.scale_in) + whitener.mean
    return np.asarray(np.linalg.norm(whiten(whitener, moves), axis=1))
