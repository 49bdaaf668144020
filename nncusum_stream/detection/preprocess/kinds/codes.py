"""Codes: whole numbers that stand for kinds, such as a status. A new one is a change."""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array

# All by judgement.
MOST_VALUES = 32
_FEWEST_VISITS = 50  # of all the values together
_SELDOM = 3  # visits to one value
_SELDOM_SHARE = 0.002  # of all visits; more, and there are surely other values to come
_EVEN = 0.6  # of the gaps between its values
_ORDERED = 1.15  # times as often as by chance, a reading that is a quantity steps to a neighbour


def is_code(present: Array) -> bool:
    """Whether the reference shows a closed set of values, each many times over."""
    if (present != np.round(present)).any():
        return False
    distinct = np.unique(present)
    if not 1 < len(distinct) <= MOST_VALUES:
        return False
    visited = np.searchsorted(distinct, present[np.r_[True, np.diff(present) != 0]])
    visits = np.bincount(visited)
    seldom = visits[visits < _SELDOM].sum()
    if visits.sum() < _FEWEST_VISITS or seldom > _SELDOM_SHARE * visits.sum():
        return False
    # Evenly spaced values may be a count or a rounded reading, whose range is open.
    gaps = np.diff(distinct)
    evenly_spaced = np.mean(gaps == gaps.min()) > _EVEN
    return not (evenly_spaced and _is_open(visits, visited))


def _is_open(visits: Array, visited: Array) -> bool:
    thin_end = min(visits[0], visits[-1]) < _SELDOM**2
    shuffled = np.random.default_rng(0).permutation(visited)
    by_chance = np.abs(np.diff(shuffled))
    near, chance = np.mean(np.abs(np.diff(visited)) == 1), np.mean(by_chance[by_chance > 0] == 1)
    return bool(thin_end or near > _ORDERED * chance)
