"""The default method on features that depend on their past."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.explain.onset import Cause, CrossingContext
from nncusum_stream.detection.methods.ensemble import AlarmSource, Ensemble, EnsembleState
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.sampling import derive_seed
from nncusum_stream.detection.preprocess.notes import listed
from nncusum_stream.detection.scorers.interface import FitTask
from nncusum_stream.detection.scorers.series.bends import SeriesCurves
from nncusum_stream.detection.scorers.series.error_network import ErrorNetwork
from nncusum_stream.detection.scorers.series.frozen import Frozen
from nncusum_stream.detection.scorers.series.inputs.deviations import SeriesInputs
from nncusum_stream.detection.scorers.series.jump import Jump
from nncusum_stream.detection.scorers.series.level import Level
from nncusum_stream.detection.scorers.series.reference import FEW_LEVELS, SeriesReference
from nncusum_stream.detection.scorers.series.relation import Relation
from nncusum_stream.detection.scorers.series.sample import ReferenceSample
from nncusum_stream.detection.scorers.series.schedule import Schedule
from nncusum_stream.detection.scorers.series.spread import Spread
from nncusum_stream.detection.scorers.series.step import Step
from nncusum_stream.detection.scorers.series.switching import Switching

BY_FEATURE = (
    Step,
    Jump,
    Level,
    Spread,
    Relation,
    SeriesCurves,
    Schedule,
    Switching,
)
BY_ROW = (
    Frozen,
    ErrorNetwork,
)
SEE_SHIFTS = {scorer.name for scorer in (Step, Jump, Level, Schedule)}
"""The names of those whose crossing may be a shift of the feature's level."""
SEE_RELATIONS = {Relation.name, SeriesCurves.name}
"""The names of those whose crossing may be the fault of a related feature."""

_FITTING = 4  # any number that keeps this seed apart


@dataclass(frozen=True, kw_only=True)
class SeriesEnsemble(Ensemble):
    """Each feature is a source of its own, and so is each scorer of the whole row."""

    name = "series"
    INPUTS = SeriesInputs
    SCORERS = (*BY_FEATURE, *BY_ROW)
    RESTARTS = False

    correlation_times: Array  # of each feature, in readings
    reading_gaps: Array  # rows from one reading to the next
    sample: ReferenceSample

    @classmethod
    def fit(cls, task: FitTask, without: Collection[type] = ()) -> Self:
        rng = np.random.default_rng(derive_seed(task.seed, _FITTING))
        inputs = SeriesInputs.fit(task, rng)
        # The false alarms are shared evenly among the scorers, features and sides.
        chance = 1 / (task.arl * len(cls.SCORERS) * len(task.columns) * 2)
        reference = SeriesReference(task, rng, inputs, inputs.held_out(task.block), chance)
        _warn_of_slow_features(reference)
        kinds = (kind for kind in cls.SCORERS if kind not in without)
        scorers: tuple[Any, ...] = tuple(filter(None, (kind.fit(reference) for kind in kinds)))
        each = [
            s for scorer in scorers if isinstance(scorer, BY_FEATURE) for s in scorer.statistics
        ]
        rest = [s for scorer in scorers if isinstance(scorer, BY_ROW) for s in scorer.statistics]
        thresholds = np.array([limit.threshold for limit in each * len(task.columns) + rest])
        times, gaps, sample = (
            reference.correlation_time,
            reference.gaps,
            ReferenceSample.of(reference),
        )
        return cls(
            task.columns,
            thresholds,
            inputs,
            scorers,
            correlation_times=times,
            reading_gaps=gaps,
            sample=sample,
        )

    @property
    def sources(self) -> list[AlarmSource]:
        named = [[(scorer.name, limit) for limit in scorer.statistics] for scorer in self.scorers]
        of_feature = [each for own in named[: self._by_feature] for each in own]
        reading_filter = self.inputs.reading_filter
        kinds = reading_filter.held, reading_filter.state_groups >= 0
        features = zip(self.columns, self.correlation_times, self.reading_gaps, *kinds, strict=True)
        by_feature = [AlarmSource(of_feature, *feature) for feature in features]
        return [*by_feature, *map(AlarmSource, named[self._by_feature :])]

    def score(self, state: EnsembleState, block: Block, index: int) -> list[Array]:
        increments = super().score(state, block, index)
        by_feature = np.concatenate(increments[: self._by_feature], 2)
        return [by_feature.reshape(len(by_feature), -1), *increments[self._by_feature :]]

    def explain(self, alarm: CrossingContext) -> Cause:
        """For a scorer of the whole row."""
        [scorer] = (scorer for scorer in self.scorers if scorer.name == alarm.scorer)
        cause: Cause = scorer.explain(self.inputs.replay(alarm.recent), alarm.run_length)
        return cause

    def with_related(self, scorer_name: str, evidence: Array) -> Array:
        """The `evidence` against each feature, where a curve's drivers share its target's."""
        for scorer in self.scorers:
            if isinstance(scorer, SeriesCurves) and scorer.name == scorer_name:
                return scorer.with_drivers(evidence)
        return evidence

    @cached_property
    def _by_feature(self) -> int:
        return sum(isinstance(scorer, BY_FEATURE) for scorer in self.scorers)


def _warn_of_slow_features(reference: SeriesReference) -> None:
    task, levels = reference.task, reference.independent_levels
    if slow := [task.names[j] for j in np.flatnonzero(levels < FEW_LEVELS / 2)]:
        enough = int(len(task.block.rows) * FEW_LEVELS / levels.min())
        task.warn(
            "slow beside the reference's length, so only large or sudden changes are seen; at"
            f" least {enough:,} rows would do better: {listed(slow)}"
        )
