"""Angles: columns that wrap round, so that 359 lies beside 0. The seam is moved out of the way."""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.preprocess.kinds.declared import DEGREES

_TURNS = (DEGREES, 2 * np.pi)

# All by judgement, and in parts of a turn.
_NEAR_THE_SEAM = 0.1
_ROUNDING = 1e-3
_WRAP = 0.75  # a step this long went through the seam
_LEAP = 0.35  # and one from this long up to that is a real leap
_WRAPS_PER_LEAP = 2
_MOSTLY = 0.5  # of the values on either side of the seam must differ, unlike those of a switch
_FEWEST_AT_AN_END = 10  # readings
_SECTORS = 12


class Angle(NamedTuple):
    turn: float
    lowest: float  # of its readings' range: 0, or minus half a turn
    seam: float  # where that range is cut open in its place

    def opened(self, values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.asarray((values - self.seam) % self.turn + self.seam)


def find_turn(present: Array) -> float | None:
    """The length of a full turn, if the column is an angle whose reference passes the seam."""
    low, high = present.min(), present.max()
    for turn in _TURNS:
        lowest = _lowest(present, turn)
        margins = np.array([low - lowest, lowest + turn - high]) / turn
        if ((margins > -_ROUNDING) & (margins < _NEAR_THE_SEAM)).all():
            steps = np.abs(np.diff(present)) / turn
            wraps, leaps = np.sum(steps > _WRAP), np.sum((steps > _LEAP) & (steps <= _WRAP))
            ends = present[present < lowest + turn / 4], present[present > lowest + turn * 3 / 4]
            varied = all(np.mean(end != np.median(end)) > _MOSTLY for end in ends)
            # A long tail may happen to end near 360, but it does not come close to the seam.
            reached = min(map(len, ends)) >= _FEWEST_AT_AN_END or margins.sum() < steps.mean()
            if varied and reached and wraps > _WRAPS_PER_LEAP * leaps:
                return float(turn)
    return None


def fit_angle(present: Array, turn: float) -> Angle:
    """The seam goes opposite the mean direction, or near there where readings are fewest."""
    mean = np.angle(np.exp(2j * np.pi * present / turn).mean()) / (2 * np.pi) * turn
    sectors = np.round((present - mean) / turn * _SECTORS).astype(int) % _SECTORS
    from_opposite = np.abs(np.arange(_SECTORS) - _SECTORS / 2) / _SECTORS
    emptiest = np.argmin(np.bincount(sectors, minlength=_SECTORS) + from_opposite)
    return Angle(turn, _lowest(present, turn), float(mean + turn * emptiest / _SECTORS - turn))


def _lowest(present: Array, turn: float) -> float:
    return -turn / 2 if present.min() < -_ROUNDING * turn else 0.0
