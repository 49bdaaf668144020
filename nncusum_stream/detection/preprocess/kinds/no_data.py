"""Codes for "no data", such as -9999 and 65535. They are read as missing."""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, singles

_NINES = [nines + part for nines in (999, 9999, 99_999, 999_999) for part in (0, 0.9, 0.99)]
_WORDS = [2.0**bits + step for bits in (15, 16, 31, 32) for step in (-1, 0)]
_TENTHS = [3276.7, 3276.8, 6553.5]  # of 16 bits
USUAL_CODES = singles([sign * code for code in _NINES + _WORDS + _TENTHS for sign in (1, -1)])
"""Those that loggers and buses commonly use. Far from a column's readings they are codes, even
where the reference had none."""

FAR = 12  # by judgement: standard deviations

_SMALL_CODES = singles([-1, -99, -99.9, 99.9, 99.99, -127, -128, 255, -273.15])
MOST_CODES = 2

# All by judgement. A gap is from a code to the nearest reading, in the range of the readings.
_GAP = 1
_GAP_IF_UNKNOWN = 10
_FEWEST_READINGS = 10  # distinct ones; among fewer, a far value is one more level
_FEWEST_TIMES = 3  # that an unknown code appears
_MINUS_ONE_STEPS = 10  # -1 is this many of the readings' finest steps below 0


def find_codes(values: Array) -> list[float]:
    """The column's lowest or highest values, where they look like codes and lie far off."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    usual = np.isin(_single(distinct), USUAL_CODES)
    readings = distinct[~usual]
    codes: list[float] = []
    if len(readings) and usual.any():
        gap = np.maximum(readings[0] - distinct, distinct - readings[-1])
        codes += distinct[usual & (gap > _GAP * np.ptp(readings))].tolist()
    counts = counts[~usual]
    if len(readings) > _FEWEST_READINGS:
        for end, others in (0, readings[1:]), (-1, readings[:-1]):
            if _is_code(readings[end], counts[end], others):
                codes.append(float(readings[end]))
    return codes[:MOST_CODES]


def without_codes(values: Array, codes: list[float]) -> Array:
    return np.where(np.isin(_single(values), _single(codes)), np.nan, values)


def _is_code(value: float, times: int, others: Array) -> bool:
    gap = max(others[0] - value, value - others[-1])
    if value == -1 and others[0] >= 0 and gap > _MINUS_ONE_STEPS * np.diff(others).min():
        return times >= _FEWEST_TIMES
    if _single(value) in _SMALL_CODES:
        return bool(gap > _GAP * np.ptp(others))
    # Zero is a machine that is off, and a far positive value may be one at full speed.
    return bool(value < 0 and times >= _FEWEST_TIMES and gap > _GAP_IF_UNKNOWN * np.ptp(others))


def _single(values: object) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(values, np.float32)
