"""The default method on features that depend on their past."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from nncusum_stream.detection.alarms import departures
from nncusum_stream.detection.alarms.episode import Role
from nncusum_stream.detection.alarms.onset import Alarm, Cause
from nncusum_stream.detection.expectation.due import Block
from nncusum_stream.detection.methods.ensemble import Ensemble, EnsembleState, Scores, Statistics
from nncusum_stream.detection.numerics.arrays import Array, singles
from nncusum_stream.detection.numerics.robust import centred
from nncusum_stream.detection.numerics.sampling import derive_seed
from nncusum_stream.detection.preprocessing.notes import listed
from nncusum_stream.detection.scorers.interface import Limit, Task
from nncusum_stream.detection.scorers.series.bends import Bends
from nncusum_stream.detection.scorers.series.error_network import ErrorNetwork
from nncusum_stream.detection.scorers.series.frozen import Frozen
from nncusum_stream.detection.scorers.series.inputs.deviations import SeriesInputs
from nncusum_stream.detection.scorers.series.jump import Jump
from nncusum_stream.detection.scorers.series.level import Level
from nncusum_stream.detection.scorers.series.push import Push
from nncusum_stream.detection.scorers.series.reference import FEW_LEVELS, Reference
from nncusum_stream.detection.scorers.series.relation import Relation
from nncusum_stream.detection.scorers.series.sample import Sample
from nncusum_stream.detection.scorers.series.schedule import Schedule
from nncusum_stream.detection.scorers.series.spread import Spread
from nncusum_stream.detection.scorers.series.step import Step
from nncusum_stream.detection.scorers.series.together import Together

# These give a ratio to a limit for each feature, and `departures` decides what is news.
LASTING = (
    Level,
    Spread,
    Relation,
    Bends,
    Frozen,
    Schedule,
)
SUDDEN = (
    Step,
    Push,
    Jump,
    Together,
)
# These give increments for the row as a whole.
JOINT = (ErrorNetwork,)

_FITTING = 4  # any number that keeps this seed apart
_FAMILY = 0.6  # chosen on the series: the correlation at which two features drift as one
_FEWEST_PAIRS = 50  # by judgement: chance then gives half of that at most


@dataclass(frozen=True, kw_only=True)
class Series(Ensemble):
    name = "series"
    INPUTS = SeriesInputs
    SCORERS = (*LASTING, *SUDDEN, *JOINT)
    RESTARTS = False

    features: departures.Features
    sample: Sample

    @classmethod
    def fit(cls, task: Task) -> Self:
        rng = np.random.default_rng(derive_seed(task.seed, _FITTING))
        inputs = SeriesInputs.fit(task, rng)
        # The false alarms are shared evenly among the scorers, features and sides.
        chance = 1 / (task.arl * len(cls.SCORERS) * len(task.columns) * 2)
        reference = Reference(task, rng, inputs, inputs.replay(task.block), chance)
        _warn_of_slow_features(reference)
        scorers = cls.fit_scorers(reference)
        joint = [
            s.threshold for scorer in scorers if type(scorer) in JOINT for s in scorer.statistics
        ]
        by_feature = sum(type(scorer) not in JOINT for scorer in scorers)
        thresholds = np.r_[np.ones(2 * by_feature), joint]
        [level] = (scorer for scorer in scorers if isinstance(scorer, Level))
        features, sample = _features(reference), Sample.of(reference, level)
        return cls(task.columns, thresholds, inputs, scorers, features=features, sample=sample)

    @property
    def sources(self) -> list[Statistics]:
        by_feature = [(scorer.name, Limit()) for scorer in self.scorers[: self._by_feature]]
        joint = [
            [(s.name, limit) for limit in s.statistics] for s in self.scorers[self._by_feature :]
        ]
        return [
            Statistics(Role.NEWS, by_feature),
            Statistics(Role.HOLDING, by_feature),
            *(Statistics(Role.RECURRING, named) for named in joint),
        ]

    def start(self, index: int, seed: int) -> EnsembleState:
        state = super().start(index, seed)
        state.shared = departures.DeparturesState.start(len(self.columns), self._lasting)
        return state

    def score(self, state: EnsembleState, block: Block, index: int) -> Scores:
        rows = self.inputs.prepare(state.inputs, block, index - state.started, state.seed)
        outputs = self.score_prepared(state, rows)
        ratios = departures.Ratios(
            np.array(outputs[: self._lasting]), np.array(outputs[self._lasting : self._by_feature])
        )
        verdicts = departures.judge(
            self.features,
            state.shared,
            ratios,
            rows.quick,
            rows.anchor,
            block.contexts,
            rows.position,
        )
        increments = [verdicts.news, verdicts.holding, *outputs[self._by_feature :]]
        return Scores(increments, verdicts.evidence)

    def explain(self, alarm: Alarm) -> Cause:
        [scorer] = (scorer for scorer in self.scorers if scorer.name == alarm.scorer)
        recent = self.inputs.replay(alarm.recent)
        if isinstance(scorer, JOINT):
            return scorer.explain(recent, alarm.run_length)
        assert alarm.evidence is not None
        evidence = alarm.evidence.astype(float)
        length = scorer.length(recent, int(evidence.argmax()))
        return Cause(
            length, scorer.with_drivers(evidence) if isinstance(scorer, Bends) else evidence
        )

    @cached_property
    def _lasting(self) -> int:
        return sum(isinstance(scorer, LASTING) for scorer in self.scorers)

    @cached_property
    def _by_feature(self) -> int:
        return sum(not isinstance(scorer, JOINT) for scorer in self.scorers)


def _features(reference: Reference) -> departures.Features:
    columns = reference.inputs.columns
    periods = np.zeros(len(columns))
    for cycle in reference.task.expectation.cycles:
        periods[np.searchsorted(columns, cycle.members)] = cycle.shortest
    related = np.abs(_correlations(reference.rows.level)) > _FAMILY
    family = np.argmax(related | np.eye(len(columns), dtype=bool), 0)
    for j in range(len(family)):  # a relative's relative is one too
        family[j] = family[family[j]]
    state_groups = reference.inputs.freshness.state_groups
    return departures.Features(family, periods, reference.gaps, state_groups)


def _correlations(values: Array) -> Array:
    """Each from the rows that have both features."""
    present = singles(np.isfinite(values))
    offsets = centred(values)
    squares = (offsets**2).T @ present
    found = offsets.T @ offsets / (np.sqrt(squares * squares.T) + 1e-9)
    return np.where(present.T @ present >= _FEWEST_PAIRS, found, 0)


def _warn_of_slow_features(reference: Reference) -> None:
    task, levels = reference.task, reference.independent_levels
    if slow := [task.names[j] for j in np.flatnonzero(levels < FEW_LEVELS / 2)]:
        enough = int(len(task.block.rows) * FEW_LEVELS / levels.min())
        task.warn(
            "slow beside the reference's length, so only large or sudden changes are seen; at"
            f" least {enough:,} rows would do better: {listed(slow)}"
        )
