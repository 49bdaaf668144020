"""Which values of a series say something. The others are taken as missing."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nncusum_stream.detection.baseline.expected import Baseline, Block
from nncusum_stream.detection.numerics.arrays import Array, kernel

# Both by judgement: the rows in which a cycle with no clock is still finding its phase.
_LOCKING_ROWS = 32
_SHORT_PERIOD = 128  # up to this it is given a whole turn


@dataclass
class ReadingFilterState:
    last: Array  # each feature's last value
    rows: int = 0


@dataclass(frozen=True)
class ReadingFilter:
    """Stale are a held value's repeats, a stopped machine's zero, and a cycle's first rows."""

    columns: Array  # among the watched ones
    held: Array
    state_groups: Array  # per feature, its place among a block's contexts, or -1
    still: Array  # (states, features): whether it has one value in that state
    locking_rows: Array

    @classmethod
    def fit(cls, columns: Array, held: Array, baseline: Baseline) -> Self:
        state_groups, locking = np.full(len(columns), -1), np.zeros(len(columns), np.int64)
        most_states = max((len(states.level) for states in baseline.states), default=1)
        still = np.zeros((most_states, len(columns)), bool)
        for place, states in enumerate(baseline.states, len(baseline.cycles)):
            members = np.searchsorted(columns, states.members)
            state_groups[members] = place
            still[: len(states.still), members] = states.still
        for cycle in baseline.cycles:
            if not cycle.clock:
                rows = cycle.shortest if cycle.shortest <= _SHORT_PERIOD else _LOCKING_ROWS
                locking[np.searchsorted(columns, cycle.members)] = rows
        return cls(columns, held, state_groups, still, locking)

    def for_reference(self) -> Self:
        return replace(self, locking_rows=np.zeros_like(self.locking_rows))

    def start(self) -> ReadingFilterState:
        return ReadingFilterState(np.full(len(self.columns), np.nan, np.float32))

    def fresh(self, state: ReadingFilterState, block: Block) -> Array:
        """The residuals (rows, features), with NaN for what is stale."""
        fitted = self.columns, self.held, self.state_groups, self.still, self.locking_rows
        values = _fresh(*fitted, state.last, state.rows, *block[:3])
        state.rows += len(values)
        return values


@kernel
def _fresh(
    columns: Array,
    held: Array,
    state_groups: Array,
    still: Array,
    locking_rows: Array,
    last: Array,
    seen: int,
    residuals: Array,
    standardised: Array,
    contexts: Array,
) -> Array:
    out = np.empty((len(residuals), len(columns)), np.float32)
    for i in range(len(residuals)):
        for j in range(len(columns)):
            residual = residuals[i, np.uint64(columns[j])]
            stale = seen + i < locking_rows[j]
            if held[j] and not np.isnan(residual):
                stale |= standardised[i, columns[j]] == last[j]
                last[j] = standardised[i, columns[j]]
            if state_groups[j] >= 0:
                stale |= residual == 0 and still[contexts[i, state_groups[j]], j]
            out[i, j] = np.nan if stale else residual
    return out
