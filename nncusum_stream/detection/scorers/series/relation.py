"""`relation` sees a feature that parts from the others, though it may stay in its own range.

The levels are whitened, which leaves of each feature what the others do not explain: the
regression-adjusted variables of Hawkins (1991). EWMA charts then watch that part's mean, and the
size of the whitened forecast errors. Only features that the others largely explain are watched.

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
from nncusum_stream.detection.numerics.imputation import whiten_with_gaps
from nncusum_stream.detection.numerics.whitening import Whitener, fit_whitener, whiten
from nncusum_stream.detection.scorers.series.charts.lasting import ChartsState, LastingCharts, Slack
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations
from nncusum_stream.detection.scorers.series.level import length_of_excursion, memory_of
from nncusum_stream.detection.scorers.series.reference import Reference
from nncusum_stream.detection.scorers.series.spread import MEMORY

# Chosen on the series: what is added to the limits of an unsettled feature.
_LEVEL_ALLOWANCE = 2.0
_SPREAD_ALLOWANCE = 0.05

# By judgement.
_FOLDS = 4
_RELATED = 1.3  # whitening must stretch a feature's own moves by this much


@dataclass
class State:
    level: ChartsState
    spread: ChartsState


@dataclass(frozen=True)
class Relation:
    name: ClassVar[str] = "relation"

    steady: Array  # 1 for each feature whose level is related to the others', else 0
    whitener: Whitener
    level: LastingCharts
    spread: LastingCharts

    @classmethod
    def fit(cls, reference: Reference) -> Self | None:
        rows, chance = reference.rows, reference.chances / 2
        # Slow features are correlated by luck, and would part in any stream.
        steady = reference.steady
        levels = rows.level * steady
        whitener = fit_whitener(levels)
        in_level = (_stretch(whitener) > _RELATED) & (steady > 0)
        in_errors = (_stretch(reference.inputs.whitener) > _RELATED) & reference.measured
        if not (in_level.any() or in_errors.any()):
            return None
        held_out = np.vstack(
            [
                _unexplained(fit_whitener(np.delete(levels, fold, 0)), levels[fold])
                for fold in np.array_split(np.arange(len(levels)), _FOLDS)
            ]
        )
        slack = Slack(allowance=_LEVEL_ALLOWANCE * reference.unsettled)
        level = LastingCharts.fit(held_out, memory_of(reference), chance, in_level, slack)
        slack = Slack(allowance=_SPREAD_ALLOWANCE * reference.unsettled)
        memory = np.full(len(steady), MEMORY)
        spread = LastingCharts.fit(_sizes(rows), memory, chance, in_errors, slack)
        return cls(steady, whitener, level, spread)

    def start(self) -> State:
        return State(self.level.start(), self.spread.start())

    def score(self, state: State, rows: Deviations) -> Array:
        level = self.level.run(state.level, _unexplained(self.whitener, rows.level * self.steady))
        return np.maximum(level, self.spread.run(state.spread, _sizes(rows)))

    def length(self, recent: Deviations, feature: int) -> int:
        levels = _unexplained(self.whitener, recent.level * self.steady)
        in_level = self.level.run(self.level.start(), levels)[-1, feature]
        if in_level > self.spread.run(self.spread.start(), _sizes(recent))[-1, feature]:
            return length_of_excursion(levels[:, feature])
        return length_of_excursion(_sizes(recent)[:, feature] - self.spread.quick.centre[feature])


def _unexplained(whitener: Whitener, levels: Array) -> Array:
    return np.asarray(whiten_with_gaps(whitener, levels) + 0 * levels)


def _sizes(rows: Deviations) -> Array:
    return np.asarray(np.abs(rows.whitened) + 0 * rows.error)


def _stretch(whitener: Whitener) -> Array:
    """The length of each feature's unit move after whitening: 1 if it has no relatives."""
    moves = np.diag(1 / whitener.scale_in) + whitener.mean
    return np.asarray(np.linalg.norm(whiten(whitener, moves), axis=1))
