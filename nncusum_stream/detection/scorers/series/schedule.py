"""`schedule` sees a regular event that fails to come, such as a nightly job or a flush.

An event is a small part of a cycle that stands far out from the rest. A Bernoulli CUSUM counts the
event's rows in which the feature stayed at its ordinary level, and stands still between events.
So the change lasts until the event comes again.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rows = np.random.default_rng(0).normal(size=4000)
>>> rows[:3500:25] += 20
>>> calibrate(rows[:3000]).detector().update(rows[3000:])[0].triggered_by
'schedule'
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, singles
from nncusum_stream.detection.scorers.interface import CHECK
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations
from nncusum_stream.detection.scorers.series.reference import SeriesReference

# All by judgement.
_STANDS_OUT = 8  # ordinary spreads
_LARGEST_SHARE = 0.25  # of the cycle
_ABSENT = 1 / 3  # of the way from the ordinary level to the event's
_FEWEST_MISSED = 4.5  # rows
_MISSED_SHARE = 0.5  # of one turn's event rows
_PEAK_MARGIN = 3
_CEILING = 1.5  # of the sum, in limits


@dataclass(frozen=True)
class ScheduledEvent:
    """One feature's."""

    feature: int
    column: int  # among the watched ones
    cycle: int  # among a block's contexts
    ordinary: float
    heights: Array  # per bin, above the ordinary level; 0 outside the event
    limit: float

    def sums(self, running: Array, rows: Deviations) -> Array:
        """After each row. `running` holds the one sum."""
        values, bins = rows.block.standardised[:, self.column], rows.block.contexts[:, self.cycle]
        shares = (values - self.ordinary) / np.where(self.heights, self.heights, np.nan)[bins]
        return _count(running, _CEILING * self.limit, shares)


@dataclass
class ScheduleState:
    sums: Array  # (events, 1)


@dataclass(frozen=True)
class Schedule:
    name: ClassVar[str] = "schedule"
    statistics: ClassVar = (CHECK,)

    events: tuple[ScheduledEvent, ...]

    @classmethod
    def fit(cls, reference: SeriesReference) -> Self | None:
        events = []
        for place, cycle in enumerate(reference.task.baseline.cycles):
            for member, column in enumerate(cycle.members.tolist()):
                level = cycle.level[:, member]
                ordinary, noise = float(np.median(level)), np.median(cycle.spread[:, member])
                outstanding = np.abs(level - ordinary) > _STANDS_OUT * noise
                moving = np.abs(level - ordinary) > _STANDS_OUT * noise / 2
                if outstanding.any() and moving.mean() <= _LARGEST_SHARE:
                    heights = singles(np.where(outstanding, level - ordinary, 0))
                    feature = int(np.searchsorted(reference.inputs.columns, column))
                    event = ScheduledEvent(feature, column, place, ordinary, heights, np.inf)
                    peak = event.sums(np.zeros(1, np.float32), reference.rows).max()
                    rows = outstanding.mean() * cycle.shortest
                    limit = max(_FEWEST_MISSED, _MISSED_SHARE * rows, _PEAK_MARGIN * peak)
                    events.append(replace(event, limit=float(limit)))
        return cls(tuple(events)) if events else None

    def start(self) -> ScheduleState:
        return ScheduleState(np.zeros((len(self.events), 1), np.float32))

    def score(self, state: ScheduleState, rows: Deviations) -> Array:
        """Each sum as a ratio to its limit; 0 while it is not over."""
        ratios = np.zeros((*rows.unexplained.shape, 1), np.float32)
        for event, running in zip(self.events, state.sums, strict=True):
            own = event.sums(running, rows) / event.limit
            ratios[:, event.feature, 0] = own * (own > 1)
        return ratios


@kernel
def _count(running: Array, ceiling: float, shares: Array) -> Array:
    sums = np.empty(len(shares), np.float32)
    for i in range(len(shares)):
        if not np.isnan(shares[i]):
            running[0] = min(max(running[0] + (1 if shares[i] < _ABSENT else -1), 0), ceiling)
        sums[i] = running[0]
    return sums
