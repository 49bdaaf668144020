"""How far a running mean gets on normal rows, from how far it got on the reference."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.autocorrelation import CorrelationTimes, correlation_times
from nncusum_stream.detection.numerics.robust import centred, means, quantiles, without_gaps

PARTS = 20  # chosen on the series: a reference is cut into so many for its peaks
SHORTEST_PART = 50

# By judgement.
_FEWEST_DEGREES = 3
_SHORT_REFERENCE = 10  # a peak of n rows is widened by 1 + this over the root of n
_LONG_BLOCKS = 8  # and each holds so many short ones
_SHORTEST_BLOCK = 3  # readings
_SHORTFALLS = np.arange(0, 4.5, 0.5)[:, None]  # in standard errors of a correlation time
_LARGEST_WIDENING = 9
_BY_CHANCE = 2.5  # times as much as short blocks imply, long ones vary once in a hundred

# Derived: the log of the ratio of the 99.7% to the 97% quantile of a normal's size.
_NORMAL_TAIL = 0.136
_TAIL_ERRORS = 1.2  # chosen on the rates; over the root of the readings
_TAIL_MISSED = 60  # chosen on the rates; over the readings
_HEAVIEST = 0.5  # derived: a heavier tail has no variance


class Sides(NamedTuple):
    below: Array
    above: Array


class Moments(NamedTuple):
    """Of each feature's values in the reference."""

    readings: Array
    variance: Array
    times: CorrelationTimes

    @classmethod
    def of(cls, values: Array) -> "Moments":
        offsets, count = centred(without_gaps(values)), readings(values)
        return cls(count, (offsets.astype(float) ** 2).sum(0) / count, correlation_times(offsets))


def readings(values: Array) -> Array:
    return np.asarray(np.maximum(np.isfinite(values).sum(0), 1))


def student_limits(running: Array, memory: Array | float, chance: Array) -> Sides:
    """The limits that each running mean crosses with this chance per reading, in theory.

    They are Student quantiles for as many independent values as the reference holds, with the
    Cornish-Fisher term for skew on the longer side.
    """
    running, count = without_gaps(running), readings(running)
    times, chance = correlation_times(centred(running)), _chance_of_being_out(chance, memory)
    quantile = _student_quantile(count / times.for_variance, chance)
    quantile = quantile * np.sqrt(1 + times.for_mean / count)
    spread = np.sqrt(means(running.astype(float) ** 2)) + 1e-9
    skew = means((running / spread) ** 3) * (ndtri(chance) ** 2 - 1) / 6
    return Sides(*(spread * (quantile + np.maximum(side * skew, 0)) for side in (-1, 1)))


def implied_limit(moments: Moments, memory: Array, chance: Array) -> Array:
    """The same limit, from the variance and the correlation time of the values themselves.

    A reference holds few independent running means, and where those were calm by luck,
    `student_limits` is far too narrow. It holds many more values. Their spread in the long run is
    in proportion to their correlation time, which may be some standard errors too low. The less
    likely such a shortfall is, the larger the chance of crossing that it can be allowed.
    """
    count, variance, times = moments
    time = times.for_mean
    # These three are as for an AR(1).
    of_running_mean, of_centre = time / (2 * memory - 2 + time), time / count
    relative_error = np.sqrt((time - 1) / count)
    spread = np.sqrt(variance * (of_running_mean + of_centre))
    spreads = spread / np.maximum(1 - _SHORTFALLS * relative_error, 1 / _LARGEST_WIDENING)
    chances = np.minimum(_chance_of_being_out(chance, memory) / (2 * ndtr(-_SHORTFALLS)), 0.5)
    return np.asarray(np.max(spreads * _student_quantile(count / times.for_variance, chances), 0))


def _chance_of_being_out(of_crossing: Array, memory: Array | float) -> Array:
    """A smooth mean stays out for a while."""
    return np.asarray(np.minimum(of_crossing * np.sqrt(memory), 0.01))


def _student_quantile(independent_values: Array, chance: Array) -> Array:
    return np.asarray(-stdtrit(np.maximum(independent_values - 1, _FEWEST_DEGREES), chance))


def part_peaks(values: Array) -> Array:
    """(parts, features): the highest value in each part of the reference, in rising order."""
    parts = np.array_split(np.nan_to_num(values), max(len(values) // part_length(len(values)), 1))
    return np.sort([part.max(0) for part in parts], 0)


def part_length(rows: int) -> int:
    return max(rows // PARTS, SHORTEST_PART)


def short_reference_margin(values: Array) -> Array:
    """Few readings show little, and so does a short time. Both count alike."""
    length = np.sqrt(readings(values) * len(values))
    return np.asarray(1 + _SHORT_REFERENCE / np.sqrt(length))


def normal_growth(values: Array, chance: Array | float) -> Array:
    """How much a normal's peak grows from the reference's length to one over `chance`."""
    return np.asarray(np.sqrt(np.maximum(-np.log(chance) / np.log(readings(values) + 1), 1)))


def power_growth(values: Array, chance: Array, power: Array) -> Array:
    """As `normal_growth`, for a tail of this power."""
    return np.asarray(np.maximum(1 / (chance * readings(values)), 1) ** power)


def tail_power(errors: Array) -> Array:
    """p, if the largest of n errors grows as n^p. It is 0 for a tail no longer than a normal's."""
    sizes = np.abs(errors)
    high, higher = (np.nan_to_num(quantiles(sizes, share)) + 1e-9 for share in (0.97, 0.997))
    own = np.log10(higher / high)
    # A short reference misses some features' large shocks, so each is raised toward the others.
    power = np.clip(np.median(own), own, own + _TAIL_MISSED / readings(errors))
    excess = power - _NORMAL_TAIL - _TAIL_ERRORS / np.sqrt(readings(errors))
    return np.asarray(np.clip(2 * excess, 0, np.minimum(power, _HEAVIEST)))


def wander(values: Array) -> Array:
    """The spread of each feature's slow wandering, beyond what its quick noise explains."""
    spreads = np.zeros(values.shape[1])
    for j, column in enumerate(values.T):
        column = column[np.isfinite(column)]
        if (length := len(column) // _LONG_BLOCKS**2) >= _SHORTEST_BLOCK:
            short = (
                column[: length * _LONG_BLOCKS**2].reshape(_LONG_BLOCKS, _LONG_BLOCKS, -1).mean(2)
            )
            implied = short.var(1, ddof=1).mean() / _LONG_BLOCKS
            spreads[j] = np.sqrt(max(short.mean(1).var(ddof=1) - _BY_CHANCE * implied, 0))
    return spreads
