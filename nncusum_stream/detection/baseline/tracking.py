"""A cycle's phase from the data alone, for a stream that starts anywhere and may skip rows.

Every offset from the count of rows keeps a running cost of how badly the cycle fits there, as in
the Viterbi algorithm. Moving to another offset costs more than a fault could gain by it, so that
traffic which stops at noon is not taken for night. Costs are in log-likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, least, most

MISFIT = 4.5
"""The most that one row can cost. By convention: that of three standard deviations."""

_SLIP = 8.0  # per row slipped. Derived: above MISFIT, so that standing still never pays
_MARGIN = 5.5  # by which another offset must lead. Derived: above MISFIT, so no one row decides
_JUMP = 0.5  # by judgement: the part of a whole turn that must misfit before any offset will do
_SKIP = 9.0  # by judgement: for an outage, where the reference had them
_FORGIVEN = 0.1  # per row of the first turn. By judgement: days that look alike stay level


class PhaseIndicators(NamedTuple):
    """The few features that show a cycle best. Arrays are (guides, 2 x bins): two turns."""

    level: Array
    per_spread: Array


@dataclass
class TrackingState:
    costs: Array  # per offset, in bins
    position: float = 0.0  # in bins, by the count of rows
    offset: int = 0
    rows: int = 0  # read so far


def track(
    guides: PhaseIndicators, period: float, longest_skip: int, state: TrackingState, values: Array
) -> Array:
    """The bin of each row of `values` (rows, guides). `period` is in rows."""
    fitted = guides.level, guides.per_spread, period, longest_skip
    running = state.costs, state.position, state.offset, state.rows
    bins, state.position, state.offset = _track(*fitted, *running, values)
    state.rows += len(values)
    return bins


@kernel
def _track(
    level: Array,
    per_spread: Array,
    period: float,
    longest_skip: int,
    costs: Array,
    position: float,
    offset: int,
    seen: int,
    values: Array,
) -> tuple[Array, float, int]:
    single, count = np.float32, len(costs)
    slip, jump = single(_SLIP * period / count), single(_JUMP * MISFIT * period)
    bins, before = np.empty(len(values), np.int64), np.empty(count + 2, single)
    for i in range(len(values)):
        settling = seen + i < period
        forgiven = single(_FORGIVEN if settling else 0)
        for d in range(count):
            before[d + 1] = costs[d]
        before[0], before[count + 1] = costs[count - 1], costs[0]
        for d in range(count):
            cheapest = least(before[d + 1], least(before[d], before[d + 2]) + slip)
            costs[d] = most(least(cheapest, jump) - forgiven, single(0))
        for skipped in range(1, longest_skip + 1):
            d = (offset + skipped) % count
            costs[d] = least(costs[d], before[offset + 1] + single(_SKIP))

        first, weight = int(position + 0.5) % count, single(1 / len(level))
        for g in range(len(level)):
            value, due, unit = values[i, g], level[g, first:], per_spread[g, first:]
            if not np.isnan(value):
                for d in range(count):
                    z = (value - due[d]) * unit[d]
                    costs[d] += weight * least(single(0.5) * z * z, single(MISFIT))

        lowest = _lowest(costs)
        if costs[offset] - lowest > (0 if settling else _MARGIN):
            offset = int(costs.argmin())
        for d in range(count):
            costs[d] -= lowest
        bins[i] = (first + offset) % count
        position = (position + count / period) % count
    return bins, position, offset


@kernel
def _lowest(costs: Array) -> float:
    """Costs are not negative, so their bits order as they do, and whole numbers vectorise."""
    bits = costs.view(np.int32)
    lowest = np.full(1, bits[0], np.int32)
    found = bits[0]
    for d in range(len(bits)):
        found = least(found, bits[d])
    lowest[0] = found
    return lowest.view(np.float32)[0]  # type: ignore[no-any-return]
