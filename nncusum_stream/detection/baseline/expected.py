"""The baseline gives each feature's expected level and spread in each row, and the residuals."""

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
    """A Block holds consecutive preprocessed rows, which are the input of the scorers.

    A row's contexts are its bin in each cycle, its state in each group of operating states, and
    its progress along each trend. They determine its expected values.
    """

    rows: Array  # (rows, columns): the residuals, (value - expected level) / expected spread
    standardised: Array  # (rows, columns): the values. The same array if there are no contexts
    contexts: Array  # (rows, contexts)
    starts: Array  # flags for the rows that follow an outage: a gap in the times

    @classmethod
    def plain(cls, rows: Array) -> "Block":
        """Return a block of rows that have no cycle, state, trend or outage."""
        return cls(rows, rows, np.empty((len(rows), 0), np.int32), np.zeros(len(rows), bool))

    def part(self, rows: slice | Array) -> "Block":
        return Block(*(array[rows] for array in self))


@dataclass
class BaselineState:
    groups: list[Any]  # the state of each cycle, group of operating states, and trend
    outages: OutagesState


@dataclass(frozen=True)
class Baseline:
    """A Baseline holds the cycles, operating states and trends that the reference showed.

    Each has `members`, which are its features, and can `locate` a row, which gives one context.
    """

    cycles: tuple[Cycle, ...] = ()
    states: tuple[OperatingStates, ...] = ()
    has_regular_times: bool = False  # whether the reference's times were regular
    trends: tuple[Trend, ...] = ()

    @cached_property
    def groups(self) -> tuple[Cycle | OperatingStates, ...]:
        return *self.cycles, *self.states

    @property
    def context_count(self) -> int:
        return len(self.groups) + len(self.trends)

    @property
    def uses_times(self) -> bool:
        return self.has_regular_times or any(cycle.clock for cycle in self.cycles)

    def start(self) -> BaselineState:
        return BaselineState(
            [part.start() for part in (*self.groups, *self.trends)], OutagesState()
        )

    def apply(self, state: BaselineState, standardised: Array, times: Array | None) -> Block:
        """Return the stream's next rows with their contexts and residuals, and advance `state`."""
        block = Block.plain(standardised)
        if self.has_regular_times and times is not None:
            block = block._replace(starts=state.outages.find(times))
        if not self.context_count:
            return block
        contexts = np.empty((len(standardised), self.context_count), np.int32)
        for index, trend in enumerate(self.trends, len(self.groups)):
            contexts[:, index] = trend.locate(state.groups[index], standardised, times)
        rows = self.without_trends(standardised, contexts[:, len(self.groups) :])
        for index, group in enumerate(self.groups):
            contexts[:, index] = group.locate(state.groups[index], rows, times)
        return block._replace(rows=self.residuals(standardised, contexts), contexts=contexts)

    def without_trends(self, standardised: Array, progress: Array) -> Array:
        """Return detrended rows, given their `progress` (rows, trends)."""
        rows = standardised.copy() if self.context_count else standardised
        for trend, along in zip(self.trends, progress.T, strict=True):
            offset, gain = trend.line.at(along)
            rows[:, trend.members[0]] = (rows[:, trend.members[0]] - offset) / gain
        return rows

    def residuals(self, standardised: Array, contexts: Array) -> Array:
        rows = self.without_trends(standardised, contexts[:, len(self.groups) :])
        for index, group in enumerate(self.groups):
            _subtract(group.members, group.level, group.spread, contexts, index, rows)
        return rows

    def expected_ranges(self, width: int, contexts: Array) -> tuple[Array, Array]:
        """Return the expected level and spread, each (rows, width), in standardised units."""
        level = np.zeros((len(contexts), width), np.float32)
        spread = np.ones_like(level)
        for index, group in enumerate(self.groups):
            level[:, group.members] = group.level[contexts[:, index]]
            spread[:, group.members] = group.spread[contexts[:, index]]
        for index, trend in enumerate(self.trends, len(self.groups)):
            offset, gain = trend.line.at(contexts[:, [index]])
            level[:, trend.members] = offset + gain * level[:, trend.members]
            spread[:, trend.members] *= gain
        return level, spread


@kernel
def _subtract(
    members: Array, level: Array, spread: Array, contexts: Array, index: int, rows: Array
) -> None:
    """Replace the members' values with their residuals, in place."""
    for i in range(len(rows)):
        at = contexts[i, index]
        for m in range(len(members)):
            rows[i, members[m]] = (rows[i, members[m]] - level[at, m]) / spread[at, m]
