"""What the scorers for a series are fitted to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, singles
from nncusum_stream.detection.numerics.autocorrelation import correlation_times
from nncusum_stream.detection.numerics.robust import (
    centred,
    means,
    quantiles,
    readings,
    without_gaps,
)
from nncusum_stream.detection.numerics.wandering import wander
from nncusum_stream.detection.scorers.interface import FitTask
from nncusum_stream.detection.scorers.series.bursts import burst_margin
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations, SeriesInputs

FEW_LEVELS = 20
"""With fewer independent levels in the reference, a feature is slow. By judgement."""

# Chosen on the series.
_LEVEL_SLACK = 6.0  # standard deviations
_SLOW = 20  # the correlation time at which a feature has half of that
_SIZE_SLACK = 4.0  # times the usual size
# All by judgement.
_HEAVY_TAIL = 4.5  # a kurtosis. A normal distribution has 3
_MOSTLY_STILL = 0.8  # of its readings
_SEVERAL, _SEVERAL_SHARE = 2, 0.1  # of the features


@dataclass(frozen=True)
class SeriesReference:
    task: FitTask
    rng: np.random.Generator
    inputs: SeriesInputs
    rows: Deviations
    chance: float  # of a false alarm per row, for each side of each feature of one scorer

    @cached_property
    def gaps(self) -> Array:
        """Per feature, the rows from one reading to the next, on average."""
        return np.asarray(len(self.rows.own.level) / readings(self.rows.own.level))

    @cached_property
    def chances(self) -> Array:
        """Per feature, that chance per reading."""
        return self.chance * self.gaps

    @cached_property
    def is_unsettled(self) -> Array:
        """Flags for the features whose reference is unlikely to show all that is normal.

        No two turns of a real cycle are alike, and a heavy tail has larger shocks in store. Where
        several features are like that, or wander, the rest of the system is no tamer.
        """
        own = self._cyclic | self._wandering | self.is_heavy_tailed
        return np.asarray(own | _are_several(own))

    @cached_property
    def is_heavy_tailed(self) -> Array:
        return np.asarray(has_heavy_tail(self.rows.own.error) | (self.burst_margin > 1))

    @cached_property
    def slack(self) -> Array:
        """How far each feature's level may lastingly be off. A slow feature is likelier to be."""
        excess = self.correlation_time - 1
        return np.asarray(_LEVEL_SLACK * self.is_unsettled * excess / (excess + _SLOW))

    def slack_of_size(self, usual: Array) -> Array:
        """The same for the size of its errors, which has this `usual` mean."""
        return np.asarray(usual * _SIZE_SLACK * self.is_unsettled)

    @cached_property
    def stationary(self) -> Array:
        """Flags for the features that neither cycle nor wander, in a system where few others do."""
        own = self._cyclic | self._wandering
        return np.asarray(~(own | _are_several(own)))

    @cached_property
    def burst_margin(self) -> Array:
        """Per feature, for noise in bursts. The limits of one that is not stationary are wide."""
        margin = burst_margin(self.rows.own.error, self.rows.own.level)
        return np.where(self.stationary & self.measured, margin, 1)

    @cached_property
    def _cyclic(self) -> Array:
        cyclic = [column for cycle in self.task.baseline.cycles for column in cycle.members]
        return np.isin(self.inputs.columns, cyclic)

    @cached_property
    def _wandering(self) -> Array:
        return np.asarray(wander(self.rows.own.level) > 0)

    @cached_property
    def correlation_time(self) -> Array:
        """Per feature, how many readings are worth one independent one."""
        return correlation_times(centred(without_gaps(self.rows.own.level))).for_mean.astype(float)

    @cached_property
    def independent_levels(self) -> Array:
        return np.asarray(readings(self.rows.own.level) / self.correlation_time)

    @cached_property
    def mostly_still(self) -> Array:
        """Flags for the features that nearly always have one value, as an error count has."""
        level = self.rows.own.level
        return np.asarray((level == 0).sum(0) > _MOSTLY_STILL * readings(level))

    @cached_property
    def measured(self) -> Array:
        """Flags for the features whose errors are noise. Those of a switch are its events."""
        level = self.rows.own.level
        between = (level > quantiles(level, 0)) & (level < quantiles(level, 1))
        return np.asarray(between.any(0) & ~self.mostly_still)

    @cached_property
    def steady(self) -> Array:
        """1 for each measured feature that is not slow, else 0."""
        return singles(self.measured & (self.independent_levels >= FEW_LEVELS))


def has_heavy_tail(errors: Array) -> Array:
    squares = errors.astype(float) ** 2
    return np.asarray(means(squares**2) > _HEAVY_TAIL * means(squares) ** 2)


def _are_several(flags: Array) -> bool:
    return bool(flags.sum() >= max(_SEVERAL, _SEVERAL_SHARE * len(flags)))
