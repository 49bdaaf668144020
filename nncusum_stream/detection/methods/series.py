"""This module is the default method for dependent features: those that depend on their past."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.explain.onset import Cause, CrossingContext
from nncusum_stream.detection.methods.ensemble import (
    AlarmSource,
    Ensemble,
    EnsembleState,
    named_statistics,
)
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.sampling import SeedLabel, derive_seed, max_fitted_rows
from nncusum_stream.detection.preprocess.notes import comma_separated
from nncusum_stream.detection.scorers.interface import FitTask
from nncusum_stream.detection.scorers.series.bends import SeriesCurves
from nncusum_stream.detection.scorers.series.error_network import ErrorNetwork
from nncusum_stream.detection.scorers.series.frozen import Frozen
from nncusum_stream.detection.scorers.series.inputs.deviations import SeriesInputs
from nncusum_stream.detection.scorers.series.jump import Jump
from nncusum_stream.detection.scorers.series.level import Level
from nncusum_stream.detection.scorers.series.reference import MIN_EFFECTIVE_SIZE, SeriesReference
from nncusum_stream.detection.scorers.series.relation import Relation
from nncusum_stream.detection.scorers.series.sample import ReferenceSample
from nncusum_stream.detection.scorers.series.schedule import Schedule
from nncusum_stream.detection.scorers.series.spread import Spread
from nncusum_stream.detection.scorers.series.step import Step
from nncusum_stream.detection.scorers.series.switching import Switching

BY_FEATURE = (Step, Jump, Level, Spread, Relation, SeriesCurves, Schedule, Switching)
BY_ROW = (Frozen, ErrorNetwork)
SHIFT_SCORERS = {scorer.name for scorer in (Step, Jump, Level, Schedule)}
"""A crossing of one of these scorers may be a shift of the feature's level."""
RELATION_SCORERS = {Relation.name, SeriesCurves.name}
"""A crossing of one of these scorers may be the fault of a related feature."""


@dataclass(frozen=True, kw_only=True)
class SeriesEnsemble(Ensemble):
    """A SeriesEnsemble has an alarm source for each feature, then one for each `BY_ROW` scorer."""

    name = "series"
    INPUTS = SeriesInputs
    SCORERS = (*BY_FEATURE, *BY_ROW)
    RESTARTS = False

    correlation_times: Array  # of each feature, in readings
    reading_gaps: Array  # rows from one reading to the next
    sample: ReferenceSample

    @classmethod
    def fit(cls, task: FitTask, without: Collection[type] = ()) -> Self:
        rng = np.random.default_rng(derive_seed(task.seed, SeedLabel.SERIES_FIT))
        latest = slice(-max_fitted_rows(len(task.columns)), None)
        task = replace(task, block=task.block.part(latest))
        inputs = SeriesInputs.fit(task, rng)
        # The false alarms are shared evenly among the scorers, features and sides.
        chance = 1 / (task.arl * len(cls.SCORERS) * len(task.columns) * 2)
        reference = SeriesReference(task, rng, inputs, inputs.held_out(task.block), chance)
        _warn_of_slow_features(reference)
        scorers = cls.fit_scorers(reference, without)
        by_feature = [scorer for scorer in scorers if isinstance(scorer, BY_FEATURE)]
        in_source_order = [*by_feature * len(task.columns), *scorers[len(by_feature) :]]
        thresholds = [fixed.threshold for scorer in in_source_order for fixed in scorer.statistics]
        return cls(
            task.columns,
            np.array(thresholds),
            inputs,
            scorers,
            correlation_times=reference.correlation_time,
            reading_gaps=reference.reading_gaps,
            sample=ReferenceSample.of(reference),
        )

    @property
    def sources(self) -> list[AlarmSource]:
        statistics = named_statistics(self.scorers[: self._by_feature_count])
        is_held = self.inputs.reading_filter.held
        has_states = self.inputs.reading_filter.state_groups >= 0
        traits = self.correlation_times, self.reading_gaps, is_held, has_states
        features = zip(self.columns, *traits, strict=True)
        by_row = self.scorers[self._by_feature_count :]
        return [
            *(AlarmSource(statistics, *feature) for feature in features),
            *(AlarmSource(named_statistics([scorer])) for scorer in by_row),
        ]

    def score(self, state: EnsembleState, block: Block, index: int) -> list[Array]:
        increments = super().score(state, block, index)
        by_feature = np.concatenate(increments[: self._by_feature_count], 2)
        return [by_feature.reshape(len(by_feature), -1), *increments[self._by_feature_count :]]

    def explain(self, crossing: CrossingContext) -> Cause:
        """Return the cause of a crossing by a `BY_ROW` scorer."""
        rows = self.inputs.replay(crossing.recent)
        cause: Cause = self.scorer_named(crossing.scorer).explain(rows, crossing.run_length)
        return cause

    def with_related(self, scorer_name: str, evidence: Array) -> Array:
        """Return each feature's `evidence`, which for `bends` is shared with its predictors."""
        if scorer_name != SeriesCurves.name:
            return evidence
        curves: SeriesCurves = self.scorer_named(scorer_name)
        return curves.with_drivers(evidence)

    @cached_property
    def _by_feature_count(self) -> int:
        return sum(isinstance(scorer, BY_FEATURE) for scorer in self.scorers)


def _warn_of_slow_features(reference: SeriesReference) -> None:
    task, levels = reference.task, reference.effective_size
    if slow := [task.names[j] for j in np.flatnonzero(levels < MIN_EFFECTIVE_SIZE / 2)]:
        enough = int(len(task.block.rows) * MIN_EFFECTIVE_SIZE / levels.min())
        task.warn(
            "slow beside the reference's length, so only large or sudden changes are seen; at"
            f" least {enough:,} rows would do better: {comma_separated(slow)}"
        )
