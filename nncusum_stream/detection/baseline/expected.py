"""What is due in each row, by the phase of a cycle, the operating state and the trend."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nncusum_stream.detection.baseline.cycle import Cycle
from nncusum_stream.detection.baseline.outages import OutagesState
from nncusum_stream.detection.baseline.states import OperatingStates
from nncusum_stream.detection.baseline.trend import Trend
from nncusum_stream.detection.numerics.arrays import Array, kernel


class Block(NamedTuple):
    """Preprocessed rows, as every ensemble is given them."""

    rows: Array  # (rows, watched): each value's distance from what is due, in its spreads
    standardised: Array  # before that. The same array if nothing is due
    contexts: (
        Array  # (rows, groups): the bin of each cycle, each operating state, each trend's progress
    )
    starts: Array  # flags for the rows that follow an outage

    @classmethod
    def plain(cls, rows: Array) -> "Block":
        return cls(rows, rows, np.empty((len(rows), 0), np.int32), np.zeros(len(rows), bool))

    def part(self, rows: slice | Array) -> "Block":
        return Block(*(array[rows] for array in self))


@dataclass
class BaselineState:
    groups: list[Any]
    outages: OutagesState


@dataclass(frozen=True)
class Baseline:
    cycles: tuple[Cycle, ...] = ()
    states: tuple[OperatingStates, ...] = ()
    sees_outages: bool = False  # whether the reference's times were regular
    trends: tuple[Trend, ...] = ()

    @cached_property
    def groups(self) -> tuple[Cycle | OperatingStates, ...]:
        return *self.cycles, *self.states

    @property
    def context_count(self) -> int:
        return len(self.groups) + len(self.trends)

    @property
    def uses_times(self) -> bool:
        return self.sees_outages or any(cycle.clock for cycle in self.cycles)

    def start(self) -> BaselineState:
        return BaselineState(
            [part.start() for part in (*self.groups, *self.trends)], OutagesState()
        )

    def judge(self, state: BaselineState, standardised: Array, times: Array | None) -> Block:
        block = Block.plain(standardised)
        if self.sees_outages and times is not None:
            block = block._replace(starts=state.outages.find(times))
        if not self.context_count:
            return block
        contexts = np.empty((len(standardised), self.context_count), np.int32)
        for place, trend in enumerate(self.trends, len(self.groups)):
            contexts[:, place] = trend.locate(state.groups[place], standardised, times)
        rows = self.without_trends(standardised, contexts[:, len(self.groups) :])
        for place, group in enumerate(self.groups):
            contexts[:, place] = group.locate(state.groups[place], rows, times)
        return block._replace(rows=self.residuals(standardised, contexts), contexts=contexts)

    def without_trends(self, standardised: Array, progress: Array) -> Array:
        """`progress` is (rows, trends)."""
        rows = standardised.copy() if self.context_count else standardised
        for trend, own in zip(self.trends, progress.T, strict=True):
            trend.remove(rows, own)
        return rows

    def residuals(self, standardised: Array, contexts: Array) -> Array:
        rows = self.without_trends(standardised, contexts[:, len(self.groups) :])
        for place, group in enumerate(self.groups):
            _subtract(group.members, group.level, group.spread, contexts, place, rows)
        return rows

    def ranges(self, width: int, contexts: Array) -> tuple[Array, Array]:
        """The standardised level and spread of each of so many columns, as (rows, columns)."""
        level, spread = (np.full((len(contexts), width), each, np.float32) for each in (0, 1))
        for place, group in enumerate(self.groups):
            level[:, group.members] = group.level[contexts[:, place]]
            spread[:, group.members] = group.spread[contexts[:, place]]
        for place, trend in enumerate(self.trends, len(self.groups)):
            offset, gain = trend.line.at(contexts[:, [place]])
            level[:, trend.members] = offset + gain * level[:, trend.members]
            spread[:, trend.members] *= gain
        return level, spread


@kernel
def _subtract(
    members: Array, level: Array, spread: Array, contexts: Array, place: int, rows: Array
) -> None:
    for i in range(len(rows)):
        at = contexts[i, place]
        for m in range(len(members)):
            rows[i, members[m]] = (rows[i, members[m]] - level[at, m]) / spread[at, m]
