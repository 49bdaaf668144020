"""`step` sees a feature suddenly leave its recent behaviour, wherever its level is.

Ten plain statistics of a feature are each compared with their own usual peaks, a stride of rows at
a time. The feature's evidence is the mean of the highest four excesses, each bounded, so several
must agree. It counts for more when other features are over their limits too.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> noise = np.random.default_rng(0).normal(size=4000)
>>> rows = noise + np.roll(noise, 1)
>>> rows[3500:] += 7
>>> calibrate(rows[:3000]).detector().update(rows[3000:])[0].triggered_by
'step'
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from nncusum_stream.detection.lifecycle.cusum import StatisticKind
from nncusum_stream.detection.lifecycle.episodes import STRIDE
from nncusum_stream.detection.numerics.arrays import Array, kernel, least, most, singles
from nncusum_stream.detection.numerics.robust import means
from nncusum_stream.detection.scorers.interface import FixedThreshold
from nncusum_stream.detection.scorers.series import usual_peaks
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations
from nncusum_stream.detection.scorers.series.inputs.forecast import ForecastOutputs
from nncusum_stream.detection.scorers.series.reference import SeriesReference
from nncusum_stream.detection.scorers.series.usual_peaks import NO_PEAK, RING, set_limits

STATISTICS = 10
# All chosen on the series.
_QUICK, _SLOW = 4, 16  # the memories of the running means, in readings
_FLOOR = 0.02  # standard deviations, added to each statistic before its logarithm is taken
_LEAST_MOVEMENT = 0.01  # of the usual
_VOTES = 4
_EXCESSES = -0.5, 3.0  # the least and the most that count
_DAMPING = 4.0  # an excess x above 0 counts as log(1 + this x) / this
_NO_EXCESS = -0.3  # the evidence of a stride in which no statistic is over its limit
_CLEARLY_OVER = 0.3  # an excess that makes the feature one of several
_SEVERAL = 0.1  # times the logarithm of their number is added to each one's evidence
_DRIFT, _DRIFT_BY_WIDTH, _DRIFT_IF_STILL = -0.05, 0.1, 0.4
_CEILING = 2.5  # of a running mean, in its limits, so that it is soon back after a gross fault
# Chosen on the rates. The threshold is this at an ARL of a million, and goes with log(ARL)^2.
_THRESHOLD = 0.62
_DRIFT_BY_BLOCK = 0.06  # since blocks with fewer readings have lower peaks


class StepParameters(NamedTuple):
    usual: Array  # (2, features): the mean size of a forecast error, and of a move
    known: Array  # (blocks, features, statistics): the reference's peaks
    block: int  # in rows
    drift: Array
    threshold: Array


class StepState(NamedTuple):
    means: Array  # (features, 6): the running means
    stride: Array  # (features, statistics): the peaks of this stride so far; -1 before a reading
    ring: Array  # (blocks, features, statistics): those of the latest blocks
    limits: Array  # (features, statistics), as logarithms
    steepness: Array
    given: Array  # for each feature, the sum of its increments in this stride


@dataclass(frozen=True)
class Step:
    name: ClassVar[str] = "step"
    statistics: ClassVar = (FixedThreshold(cumulative=True, kind=StatisticKind.SUDDEN),)

    fitted: StepParameters

    @classmethod
    def fit(cls, reference: SeriesReference) -> Self:
        rows, task = reference.rows, reference.task
        count, width = rows.unexplained.shape
        usual = singles([means(np.abs(rows.own.error)), means(rows.own.move)]) + _FLOOR**2
        block = STRIDE * usual_peaks.block_strides(count // STRIDE)
        table = np.empty((count, width, STATISTICS), np.float32)
        no_ceiling = np.full(table.shape[1:], np.inf, np.float32)
        _statistics(usual, _first_means(usual), no_ceiling, rows.own, rows.unexplained, 0, table)
        peaks = np.array([part.max(0) for part in np.array_split(table, max(count // block, 1))])
        known = np.where(peaks < 0, NO_PEAK, peaks + _FLOOR)
        drift = _DRIFT + _DRIFT_BY_WIDTH * np.log(width) + _DRIFT_IF_STILL * reference.mostly_still
        drift += _DRIFT_BY_BLOCK * np.log(
            STRIDE * usual_peaks.MOST_STRIDES * reference.gaps / block
        )
        threshold = _THRESHOLD * (np.log(task.arl) / np.log(1e6)) ** 2 * reference.burst_margin
        known = singles(usual_peaks.thinned(known))
        return cls(StepParameters(usual, known, block, singles(drift), singles(threshold)))

    def start(self) -> StepState:
        shape = self.fitted.known.shape[1:]
        return StepState(
            means=_first_means(self.fitted.usual),
            stride=np.full(shape, -1, np.float32),
            ring=np.full((RING, *shape), NO_PEAK, np.float32),
            limits=np.zeros(shape, np.float32),
            steepness=np.zeros(shape, np.float32),
            given=np.zeros(shape[0], np.float32),
        )

    def score(self, state: StepState, rows: Deviations) -> Array:
        return _score(self.fitted, state, rows.own, rows.unexplained, rows.position)


def _first_means(usual: Array) -> Array:
    error, move = usual
    return singles(np.column_stack([error, error, error, 0 * error, 0 * error, move]))


@kernel
def _statistics(
    usual: Array,
    running: Array,
    limits: Array,
    own: ForecastOutputs,
    unexplained: Array,
    first: int,
    table: Array,
) -> None:
    """Fill `table` (rows, features, statistics) for the rows from `first` on; -1 in a gap.

    Each statistic is large when something is wrong. `limits` are logarithms.
    """
    single = np.float32
    quick, slow, zero = single(1 / _QUICK), single(1 / _SLOW), single(0)
    for j in range(table.shape[1]):
        ceiling = single(_CEILING) * np.exp(limits[j])
        of_level = most(ceiling[4], ceiling[5])
        error, size, quick_size, level, parted, move = running[j]
        for row in range(len(table)):
            i, out = first + row, table[row, j]
            if np.isnan(own.error[i, j]):
                out[:] = -1
                continue
            error = least(error + slow * (abs(own.error[i, j]) - error), ceiling[0])
            size = least(size + slow * (own.filtered_error[i, j] - size), ceiling[1])
            quick_size += quick * (own.filtered_error[i, j] - quick_size)
            level = least(most(level + quick * (own.filtered[i, j] - level), -of_level), of_level)
            parted += quick * (unexplained[i, j] - parted)
            move += slow * (own.move[i, j] - move)
            out[0], out[1], out[2], out[3] = error, size, quick_size, own.filtered_error[i, j]
            out[4], out[5] = most(level, zero), most(-level, zero)
            out[6], out[7] = most(own.departure[i, j], zero), most(-own.departure[i, j], zero)
            out[8], stillness = abs(parted), move / usual[1, j] + single(_LEAST_MOVEMENT)
            out[9] = -np.log(stillness) if stillness < 1 else zero
        for place, mean in enumerate((error, size, quick_size, level, parted, move)):
            running[j, place] = mean


@kernel
def _score(
    fitted: StepParameters,
    state: StepState,
    own: ForecastOutputs,
    unexplained: Array,
    position: int,
) -> Array:
    """Positive evidence is given out as soon as it shows, and negative at the end of its stride."""
    count, width = unexplained.shape
    increments = np.zeros((count, width, 1), np.float32)
    table = np.empty((count, width, STATISTICS), np.float32)
    done = 0
    while done < count:
        block, place = divmod(position + done, fitted.block)
        if place == 0:
            set_limits(fitted.known, state.ring, block % RING, state.limits, state.steepness)
            state.ring[block % RING] = NO_PEAK
        end = min(done + fitted.block - place, count)
        part = table[done:end]
        _statistics(fitted.usual, state.means, state.limits, own, unexplained, done, part)
        _judge(fitted, state, part, position + done, increments[done:end])
        done = end
    return increments


@kernel
def _judge(
    fitted: StepParameters, state: StepState, table: Array, position: int, increments: Array
) -> None:
    """For rows of one block."""
    stride, given, peaks = state.stride, state.given, state.ring[position // fitted.block % RING]
    plain_limits = np.exp(state.limits) - np.float32(_FLOOR)
    evidence, excesses = np.empty(len(given)), np.empty(STATISTICS)
    for i in range(len(table)):
        clearly_over = 0
        for j in range(len(given)):
            is_over = False
            for k in range(STATISTICS):
                stride[j, k] = most(stride[j, k], table[i, j, k])
                is_over |= stride[j, k] > plain_limits[j, k]
            evidence[j] = _NO_EXCESS
            if is_over and stride[j, 0] >= 0:
                evidence[j] = _vote(stride[j], state.limits[j], state.steepness[j], excesses)
                clearly_over += excesses[-1] > _CLEARLY_OVER
        bonus = _SEVERAL * np.log(clearly_over) if clearly_over > 1 else 0.0
        is_last = (position + i + 1) % STRIDE == 0
        for j in range(len(given)):
            total = (evidence[j] + bonus - fitted.drift[j]) / fitted.threshold[j]
            if stride[j, 0] < 0 or not (is_last or total > given[j]):
                continue
            increments[i, j, 0], given[j] = total - given[j], total
            if is_last:
                _end_stride(stride[j], peaks[j])
                given[j] = 0


@kernel
def _end_stride(stride: Array, peaks: Array) -> None:
    for k in range(STATISTICS):
        peaks[k] = most(peaks[k], stride[k] + np.float32(_FLOOR))
        stride[k] = -1


@kernel
def _vote(peaks: Array, limits: Array, steepness: Array, excesses: Array) -> float:
    """One feature's evidence. It leaves the statistics' `excesses` in rising order."""
    for k in range(STATISTICS):
        excess = (np.log(peaks[k] + _FLOOR) - limits[k]) * steepness[k]
        excess, place = min(max(excess, _EXCESSES[0]), _EXCESSES[1]), k
        while place and excesses[place - 1] > excess:
            excesses[place], place = excesses[place - 1], place - 1
        excesses[place] = excess
    total = 0.0
    for excess in excesses[-_VOTES:]:
        total += np.log1p(_DAMPING * excess) / _DAMPING if excess > 0 else excess
    return total / _VOTES
