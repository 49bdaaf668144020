"""What is due in each row, by the phase of a cycle or by the operating state."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nncusum_stream.detection.expectation.cycle import Cycle
from nncusum_stream.detection.expectation.outages import OutagesState
from nncusum_stream.detection.expectation.states import States
from nncusum_stream.detection.numerics.arrays import Array, kernel


class Block(NamedTuple):
    """Preprocessed rows, as every ensemble is given them."""

    rows: Array  # (rows, watched): each value's distance from what is due, in its spreads
    standardised: Array  # before that. The same array if nothing is due
    contexts: Array  # (rows, groups): the bin of each cycle, then each operating state
    starts: Array  # flags for the rows that follow an outage

    @classmethod
    def plain(cls, rows: Array) -> "Block":
        return cls(rows, rows, np.empty((len(rows), 0), np.int16), np.zeros(len(rows), bool))

    def part(self, rows: slice | Array) -> "Block":
        return Block(*(array[rows] for array in self))


@dataclass
class ExpectationState:
    groups: list[Any]
    outages: OutagesState


@dataclass(frozen=True)
class Expectation:
    cycles: tuple[Cycle, ...] = ()
    states: tuple[States, ...] = ()
    sees_outages: bool = False  # whether the reference's times were regular

    @cached_property
    def groups(self) -> tuple[Cycle | States, ...]:
        return *self.cycles, *self.states

    @property
    def uses_times(self) -> bool:
        return self.sees_outages or any(cycle.clock for cycle in self.cycles)

    def start(self) -> ExpectationState:
        return ExpectationState([group.start() for group in self.groups], OutagesState())

    def judge(self, state: ExpectationState, standardised: Array, times: Array | None) -> Block:
        block = Block.plain(standardised)
        if self.sees_outages and times is not None:
            block = block._replace(starts=state.outages.find(times))
        if not self.groups:
            return block
        contexts = np.empty((len(standardised), len(self.groups)), np.int16)
        for place, (group, own) in enumerate(zip(self.groups, state.groups, strict=True)):
            contexts[:, place] = group.locate(own, standardised, times)
        return block._replace(rows=self.residuals(standardised, contexts), contexts=contexts)

    def residuals(self, standardised: Array, contexts: Array) -> Array:
        rows = standardised.copy() if self.groups else standardised
        for place, group in enumerate(self.groups):
            _subtract(group.members, group.level, group.spread, contexts, place, rows)
        return rows

    def due(self, column: int, contexts: Array) -> tuple[Array, Array]:
        """A column's standardised level and spread in each of these rows."""
        for place, group in enumerate(self.groups):
            for member in np.flatnonzero(group.members == column):
                at = contexts[:, place]
                return group.level[at, member], group.spread[at, member]
        return np.zeros(len(contexts)), np.ones(len(contexts))


@kernel
def _subtract(
    members: Array, level: Array, spread: Array, contexts: Array, place: int, rows: Array
) -> None:
    for i in range(len(rows)):
        at = contexts[i, place]
        for m in range(len(members)):
            rows[i, members[m]] = (rows[i, members[m]] - level[at, m]) / spread[at, m]
