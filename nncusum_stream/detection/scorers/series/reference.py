"""What the scorers for a series are fitted to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, singles
from nncusum_stream.detection.numerics.autocorrelation import correlation_times
from nncusum_stream.detection.numerics.robust import centred, quantiles, without_gaps
from nncusum_stream.detection.scorers.interface import Task
from nncusum_stream.detection.scorers.series.charts.bursts import burst_margin
from nncusum_stream.detection.scorers.series.charts.limits import readings, tail_power, wander
from nncusum_stream.detection.scorers.series.charts.tails import Tails
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations, SeriesInputs

FEW_LEVELS = 20
"""With fewer independent levels in the reference, a feature is slow. By judgement."""

_HEAVY_TAIL = 0.1  # a tail power. Chosen on the series
_TAIL_READINGS = 2000  # chosen on the rates: from so many on, the peaks alone give safe limits

# All by judgement.
_MOSTLY_STILL = 0.8  # of its readings
_SEVERAL, _SEVERAL_SHARE = 2, 0.1  # of the features


@dataclass(frozen=True)
class Reference:
    task: Task
    rng: np.random.Generator
    inputs: SeriesInputs
    rows: Deviations
    chance: float  # of a false alarm per row, for each side of each feature of one scorer

    @cached_property
    def gaps(self) -> Array:
        """Per feature, the rows from one reading to the next, on average."""
        return np.asarray(len(self.rows.level) / readings(self.rows.level))

    @cached_property
    def chances(self) -> Array:
        """Per feature, that chance per reading."""
        return self.chance * self.gaps

    @cached_property
    def unsettled(self) -> Array:
        """Flags for the features whose reference is unlikely to show all that is normal.

        No two turns of a real cycle are alike, and a heavy tail has larger shocks in store. Where
        several features are like that, or wander, the rest of the system is no tamer.
        """
        own = self._cyclic | self.heavy_tailed
        return np.asarray(own | _are_several(own | self._wandering))

    @cached_property
    def stationary(self) -> Array:
        """Flags for the features that neither cycle nor wander, in a system where few others do."""
        own = self._cyclic | self._wandering
        return np.asarray(~(own | _are_several(own)))

    @cached_property
    def burst_margin(self) -> Array:
        """Per feature. Only a stationary one has it.

        The others' limits are wide already. On the series, giving it to them too lost five
        incidents and saved eight false alarms.
        """
        margin = burst_margin(self.rows.error, self.rows.level)
        return np.where(self.stationary & self.measured, margin, 1)

    @cached_property
    def _cyclic(self) -> Array:
        cyclic = [column for cycle in self.task.expectation.cycles for column in cycle.members]
        return np.isin(self.inputs.columns, cyclic)

    @cached_property
    def _wandering(self) -> Array:
        return np.asarray(wander(self.rows.level) > 0)

    @cached_property
    def correlation_time(self) -> Array:
        """Per feature, how many readings are worth one independent one."""
        return correlation_times(centred(without_gaps(self.rows.level))).for_mean.astype(float)

    @cached_property
    def independent_levels(self) -> Array:
        return np.asarray(readings(self.rows.level) / self.correlation_time)

    @cached_property
    def mostly_still(self) -> Array:
        """Flags for the features that nearly always have one value, as an error count has."""
        level = self.rows.level
        return np.asarray((level == 0).sum(0) > _MOSTLY_STILL * readings(level))

    @cached_property
    def measured(self) -> Array:
        """Flags for the features whose errors are noise. Those of a switch are its events."""
        level = self.rows.level
        between = (level > quantiles(level, 0)) & (level < quantiles(level, 1))
        return np.asarray(between.any(0) & ~self.mostly_still)

    @cached_property
    def steady(self) -> Array:
        """1 for each measured feature that is not slow, else 0."""
        return singles(self.measured & (self.independent_levels >= FEW_LEVELS))

    @cached_property
    def shocks(self) -> Array:
        """The forecast errors, unbounded and in the features' standard deviations."""
        offsets = without_gaps(self.rows.level - self.rows.anchor + 0 * self.rows.step)
        return np.asarray(offsets[1:] - self.inputs.forecast.decay * offsets[:-1])

    @cached_property
    def tail_power(self) -> Array:
        return tail_power(self.shocks)

    @cached_property
    def heavy_tailed(self) -> Array:
        return np.asarray(self.tail_power > _HEAVY_TAIL)

    @cached_property
    def short(self) -> Array:
        """Flags for the measured features with too few readings to have shown their tails."""
        return np.asarray(self.measured & (readings(self.shocks) < _TAIL_READINGS))

    def unseen_shock(self, chances: Array) -> Array:
        """The size that a short feature's shock passes with this chance. 0 for the others."""
        sizes = np.zeros(len(self.short))
        if self.short.any():
            sizes[self.short] = self._tails.size(chances[self.short])
        return sizes

    @cached_property
    def _tails(self) -> Tails:
        return Tails.fit(self.shocks[:_TAIL_READINGS, self.short])


def _are_several(flags: Array) -> bool:
    return bool(flags.sum() >= max(_SEVERAL, _SEVERAL_SHARE * len(flags)))
