"""A cycle that some features follow, such as a day or a week."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nncusum_stream.detection.baseline.clock import Clock, ClockState, read_clock
from nncusum_stream.detection.baseline.tracking import PhaseIndicators, TrackingState, track
from nncusum_stream.detection.numerics.arrays import Array, singles

GUIDES = 3  # by judgement: two can outvote one that is at fault


@dataclass
class CycleState:
    tracking: TrackingState
    clock: ClockState


@dataclass(frozen=True)
class Cycle:
    members: Array  # the features, with those that show it best first
    level: Array  # (bins, members)
    spread: Array
    period: float  # in rows
    shortest: float  # the period within it: a day's rows, in a week
    longest_skip: int  # in bins, if the reference had outages that its times do not show
    clock: Clock | None  # if the reference's times show it

    def start(self) -> CycleState:
        return CycleState(TrackingState(np.zeros(len(self.level), np.float32)), ClockState.start())

    def locate(self, state: CycleState, rows: Array, times: Array | None) -> Array:
        """The bin that each row is in."""
        values = np.ascontiguousarray(rows[:, self.members[:GUIDES]])
        if self.clock is None:
            return self._track(state, values)
        times = np.full(len(rows), np.nan) if times is None else times
        bins = read_clock(self.clock, self._guides, state.clock, values, times)
        if (untimed := bins < 0).any():
            bins[untimed] = self._track(state, values[untimed])
        return bins

    def _track(self, state: CycleState, values: Array) -> Array:
        return track(self._guides, self.period, self.longest_skip, state.tracking, values)

    @cached_property
    def _guides(self) -> PhaseIndicators:
        tables = self.level[:, :GUIDES], 1 / self.spread[:, :GUIDES]
        return PhaseIndicators(*(singles(np.tile(table.T, 2)) for table in tables))
