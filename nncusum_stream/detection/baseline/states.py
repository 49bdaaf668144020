"""Operating states, such as on and off or several speeds, that some features share."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from nncusum_stream.detection.numerics.arrays import Array, kernel, runs, singles
from nncusum_stream.detection.numerics.robust import many_quantiles, means, medians, robust_spread

# All by judgement.
_MOST_STATES = 6
_MOST_GROUPS = 16
_SAMPLED = 400  # quantiles of a feature, in which states are looked for
_ROUNDS = 10
_APART = 3  # two states' levels differ by this many times the sum of their spreads
_WITHIN = 4  # spreads of a state's level lie
_SETTLED = 0.85  # this share of the rows; the others may be on their way between two
_LEAST_SHARE = 0.02  # of the rows, in each state
_FEWEST_VISITS = 5  # or else it is an incident,
_LARGE_SHARE = 0.25  # unless it fills this much of the reference
_STEADY = 0.3  # and its steps are this part of its spread, as those of a wandering level are not
_SHORTEST_STAY = 4  # rows, on average
_UNEXPLAINED = 0.5  # the most of its variance that the states may leave in a member
_FEWEST_VALUES = 20  # of a member, in each state
_CORE_SHARE = 0.6  # of a state's values give its spread
_CORE_REACH = float(ndtri((1 + _CORE_SHARE) / 2))


@dataclass
class CurrentOperatingState:
    current: int = 0


@dataclass(frozen=True)
class OperatingStates:
    members: Array  # the features
    level: Array  # (states, members)
    spread: Array
    still: Array  # where a member has one value in a state, as a pump's flow has when it is off

    def start(self) -> CurrentOperatingState:
        return CurrentOperatingState()

    def locate(self, state: CurrentOperatingState, rows: Array, times: Array | None) -> Array:
        """The state that each row is nearest to."""
        unit = self.spread.max(0)
        found = _nearest(self.members, self.level, unit, state.current, rows)
        state.current = int(found[-1])
        return found


@kernel
def _nearest(members: Array, level: Array, unit: Array, current: int, rows: Array) -> Array:
    """By a heavy-tailed likelihood, so that one feature at fault is outvoted."""
    found = np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        lowest, before = np.inf, current
        for state in range(len(level)):
            cost = -1e-6 if state == before else 0.0  # a row with no values changes nothing
            for m in range(len(members)):
                z = (rows[i, members[m]] - level[state, m]) / unit[m]
                if not np.isnan(z):
                    cost += np.log1p(np.float64(z) ** 2)
            if cost < lowest:
                lowest, current = cost, state
        found[i] = current
    return found


def find_states(rows: Array, free: Array) -> list[OperatingStates]:
    """Each of the `free` features belongs to one group at most."""
    free, groups = free.copy(), list[OperatingStates]()
    labelled = [(j, labels) for j in np.flatnonzero(free) if (labels := _labels(rows[:, j])).any()]
    for lead, labels in sorted(labelled, key=lambda pair: -pair[1].max()):
        if len(groups) == _MOST_GROUPS:
            break
        if free[lead] and (group := _group(rows, np.flatnonzero(free), labels)):
            groups.append(group)
            free[group.members] = False
    return groups


def _labels(column: Array) -> Array:
    """Each row's state by this feature alone, or -1. All 0 if it shows none."""
    present = np.isfinite(column)
    if present.sum() >= _FEWEST_VALUES:
        sample = many_quantiles(column[present], (np.arange(_SAMPLED) + 0.5) / _SAMPLED)
        for count in range(_MOST_STATES, 1, -1):
            if len(borders := _borders(sample, count)):
                labels = np.searchsorted(borders, column)
                if _lasting(column[present], labels[present], count):
                    return np.where(present, labels, -1)
    return np.zeros(len(column), int)


@kernel
def _borders(ordered: Array, count: int) -> Array:
    """Between `count` clusters that stand well apart, by k-medians. Empty if there are none."""
    levels, edges = _far_apart(ordered, count), np.zeros(count + 1, np.int64)
    borders, edges[count] = np.zeros(count - 1), len(ordered)
    for _ in range(_ROUNDS):
        for k in range(count - 1):
            borders[k], edges[k + 1] = (levels[k] + levels[k + 1]) / 2, 0
            for value in ordered:
                edges[k + 1] += value < borders[k]
        has_moved = False
        for k in range(count):
            if edges[k + 1] - edges[k] < _LEAST_SHARE * len(ordered):
                return borders[:0]
            median = ordered[(edges[k] + edges[k + 1]) // 2]
            has_moved, levels[k] = has_moved or median != levels[k], median
        if not has_moved:
            break
    settled, before, has_noise = 0, 0.0, False
    for k in range(count):
        cluster = ordered[edges[k] : edges[k + 1]]
        spread = _spread_about(cluster, levels[k])
        if k and not levels[k] - levels[k - 1] > _APART * (spread + before):
            return borders[:0]
        for value in cluster:
            settled += abs(value - levels[k]) <= _WITHIN * spread
        # With no noise in any, these are the values of a discrete feature, and no states.
        before, has_noise = spread, has_noise or spread > 0
    return borders if has_noise and settled >= _SETTLED * len(ordered) else borders[:0]


@kernel
def _far_apart(ordered: Array, count: int) -> Array:
    """Levels to start from, in order. Each is as far as can be from the others, in a crowd."""
    trim = int(_LEAST_SHARE * len(ordered) / 2)
    core, levels = ordered[trim : len(ordered) - trim], np.zeros(count)
    levels[0], levels[1] = core[0], core[-1]
    for known in range(2, count):
        best, highest = 0.0, -np.inf
        for i in range(len(core) - 2 * trim):
            reach = np.inf
            for level in levels[:known]:
                reach = min(reach, abs(core[i] - level))
            crowded = reach - 2 * (core[i + 2 * trim] - core[i])
            if crowded > highest:
                best, highest = core[i + trim], crowded
        place = known
        while place and levels[place - 1] > best:
            levels[place], place = levels[place - 1], place - 1
        levels[place] = best
    return levels


@kernel
def _spread_about(cluster: Array, level: float) -> float:
    """As `robust_spread`, by walking outward from the median of an ordered cluster."""
    place = _CORE_SHARE * (len(cluster) - 1)
    above, sizes = len(cluster) // 2, np.zeros(int(place) + 2)
    below = above - 1
    for i in range(min(len(sizes), len(cluster))):
        down = level - cluster[below] if below >= 0 else np.inf
        up = cluster[above] - level if above < len(cluster) else np.inf
        sizes[i], below, above = min(down, up), below - (down <= up), above + (down > up)
    return float((sizes[-2] + (sizes[-1] - sizes[-2]) * (place % 1)) / _CORE_REACH)


def _lasting(values: Array, labels: Array, count: int) -> bool:
    for state in range(count):
        stays = np.diff(runs(labels == state)).ravel()
        if not len(stays) or stays.mean() < _SHORTEST_STAY:
            return False
        within = values[labels == state]
        steady = np.abs(np.diff(within)).mean() >= _STEADY * within.std()
        large = len(within) >= _LARGE_SHARE * len(values)
        if len(stays) < _FEWEST_VISITS and not (large and steady):
            return False
    return True


def _group(rows: Array, free: Array, labels: Array) -> OperatingStates | None:
    """The free features that these states explain."""
    values = rows[:, free]
    parts = [values[labels == state] for state in range(labels.max() + 1)]
    level = np.array([medians(part) for part in parts])
    errors = [part - centre for part, centre in zip(parts, level, strict=True)]
    spread = np.array([robust_spread(error) for error in errors])
    known = np.min([np.isfinite(part).sum(0) for part in parts], 0) >= _FEWEST_VALUES
    left = means(np.vstack(errors) ** 2)
    explained = left < _UNEXPLAINED * means((values - means(values)) ** 2)
    members = known & explained & spread.any(0)
    if not members.any():
        return None
    level, spread = level[:, members], spread[:, members]
    still = spread == 0
    return OperatingStates(
        free[members], singles(level), singles(np.where(still, spread.max(0), spread)), still
    )
