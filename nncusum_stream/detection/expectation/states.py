"""Operating states, such as on and off or several speeds, that some features share."""

from dataclasses import dataclass

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, runs, singles
from nncusum_stream.detection.numerics.robust import means, medians, robust_spread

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


@dataclass
class StatesState:
    current: int = 0


@dataclass(frozen=True)
class States:
    members: Array  # the features
    level: Array  # (states, members)
    spread: Array
    still: Array  # where a member has one value in a state, as a pump's flow has when it is off

    def start(self) -> StatesState:
        return StatesState()

    def locate(self, state: StatesState, rows: Array, times: Array | None) -> Array:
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


def find_states(rows: Array, free: Array) -> list[States]:
    """Each of the `free` features belongs to one group at most."""
    free, groups = free.copy(), list[States]()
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
        sample = np.quantile(column[present], (np.arange(_SAMPLED) + 0.5) / _SAMPLED)
        for count in range(_MOST_STATES, 1, -1):
            if len(borders := _borders(sample, count)):
                labels = np.searchsorted(borders, column)
                if _lasting(column[present], labels[present], count):
                    return np.where(present, labels, -1)
    return np.zeros(len(column), int)


def _borders(ordered: Array, count: int) -> Array:
    """Between `count` clusters that stand well apart, by k-medians. Empty if there are none."""
    trim = int(_LEAST_SHARE * len(ordered) / 2)
    core = ordered[trim : len(ordered) - trim]
    levels = core[[0, -1]]
    while len(levels) < count:  # each next one starts as far as can be from the others
        reach = np.abs(core[:, None] - levels).min(1)
        crowded = reach[: -2 * trim] - 2 * (core[2 * trim :] - core[: -2 * trim])
        levels = np.sort(np.r_[levels, core[trim + crowded.argmax()]])
    for _ in range(_ROUNDS):
        borders = (levels[1:] + levels[:-1]) / 2
        clusters = np.split(ordered, np.searchsorted(ordered, borders))
        if min(map(len, clusters)) < _LEAST_SHARE * len(ordered):
            return np.zeros(0)
        before, levels = levels, np.array([cluster[len(cluster) // 2] for cluster in clusters])
        if np.array_equal(before, levels):
            break
    sizes = [np.abs(cluster - level) for cluster, level in zip(clusters, levels, strict=True)]
    spreads = np.array([robust_spread(size, 0.6) for size in sizes])
    settled = sum(np.sum(a <= _WITHIN * b) for a, b in zip(sizes, spreads, strict=True))
    apart = np.diff(levels) > _APART * (spreads[1:] + spreads[:-1])
    # With no noise in any, these are the values of a discrete feature, and no states.
    found = apart.all() and settled >= _SETTLED * len(ordered) and spreads.any()
    return borders if found else np.zeros(0)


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


def _group(rows: Array, free: Array, labels: Array) -> States | None:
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
    return States(
        free[members], singles(level), singles(np.where(still, spread.max(0), spread)), still
    )
