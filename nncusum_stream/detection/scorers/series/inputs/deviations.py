"""The inputs of the scorers for a series: each feature's distance from its reference and its past.

A feature keeps its own time. A row in which it is missing, or only repeats a held value, is NaN
in every channel, and its charts stand still there.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from nncusum_stream.detection.expectation.due import Block
from nncusum_stream.detection.numerics.arrays import Array, has_gaps, kernel, least, most, singles
from nncusum_stream.detection.numerics.imputation import donors_from, fill
from nncusum_stream.detection.numerics.robust import means, medians, quantiles, without_gaps
from nncusum_stream.detection.numerics.whitening import Whitener, fit_whitener, whiten
from nncusum_stream.detection.scorers.interface import Task
from nncusum_stream.detection.scorers.series.inputs.freshness import Freshness, FreshnessState
from nncusum_stream.detection.scorers.series.inputs.skew import Logarithms

# Chosen on the series. Memories are in readings.
ANCHOR_MEMORY = 64
_WARM_UP = 8  # readings before a feature has a past to be compared with
_SLOWER_DECAY = 0.2  # a shock may die away this much more slowly than fitted

# By judgement.
_LARGEST = 1e4  # standard deviations, so that a wild value is soon forgotten
_QUICK_MEMORY = 8
_AWAY = 2.0  # standard deviations; an anchor this far out follows a return at once
_OUTAGE = 8  # usual gaps between readings, after which the past says nothing
_SELDOM_MISSING = 2  # rows to a reading, on average
_LARGEST_ERROR = 1.5, 3.5  # times the 99.5% quantile, and at least this many spreads
_ERROR_RIDGE = 0.05

_LAST, _BEFORE_LAST, _ANCHOR, _QUICK, _PUSH, _EARLIER_PUSH, _READINGS, _GAP = range(8)


class Deviations(NamedTuple):
    """What these scorers read. Arrays are (rows, features), in standard deviations."""

    level: Array  # the value, less what is due
    quick: Array  # its running mean over a few readings
    anchor: Array  # the feature's recent level, before this row
    step: Array  # the median of the last three values, less the anchor
    push: Array  # the median of the last three forecast errors, if it is away from the anchor
    error: Array  # the forecast error, in its own spreads and bounded
    whitened: Array  # those errors with gaps filled and correlation removed
    block: Block  # of all the watched columns
    position: int
    seed: int


class Forecast(NamedTuple):
    """x = anchor + decay (last x - anchor) + error, for x = (residual - centre) / scale."""

    centre: Array
    scale: Array
    decay: Array
    longest_gap: Array  # in rows
    error_scale: Array
    largest_error: Array


@dataclass
class DeviationsState:
    freshness: FreshnessState
    past: Array  # (8, features)


@dataclass(frozen=True)
class SeriesInputs:
    freshness: Freshness
    logarithms: Logarithms
    forecast: Forecast
    whitener: Whitener
    donors: Array

    @property
    def columns(self) -> Array:
        return self.freshness.columns

    @classmethod
    def fit(cls, task: Task, rng: np.random.Generator) -> Self:
        block, columns = task.block, task.columns
        freshness = Freshness.fit(columns, task.held, task.expectation)
        values = freshness.for_reference().fresh(freshness.start(), block)
        logarithms = Logarithms.fit(values, task.zeros)
        values = logarithms.take(values)
        centre = singles(np.nan_to_num(medians(values)))
        scale = np.sqrt(means((values - centre) ** 2))
        gaps = len(values) / np.maximum(np.isfinite(values).sum(0), 1)
        zeros, ones = np.zeros_like(centre), np.ones_like(centre)
        scale = singles(np.where(scale > 0, scale, 1))
        forecast = Forecast(centre, scale, zeros, singles(_OUTAGE * gaps), ones, ones * np.inf)

        def errors() -> Array:
            return np.asarray(_follow(forecast, _no_past(len(columns)), values, block.starts)[5])

        offsets = without_gaps(errors())
        decay = means(offsets[1:] * offsets[:-1]) / (means(offsets**2) + 1e-12)
        forecast = forecast._replace(decay=singles(np.clip(decay, 0, 1)))
        error_scale = np.sqrt(means(errors() ** 2))
        forecast = forecast._replace(error_scale=singles(np.where(error_scale > 0, error_scale, 1)))
        times, spreads = _LARGEST_ERROR
        largest = np.fmax(times * quantiles(np.abs(errors()), 0.995), spreads)
        forecast = forecast._replace(largest_error=singles(largest))
        in_step = errors()
        in_step[_out_of_step(forecast, _no_past(len(columns)), values)] = np.nan
        whitener = fit_whitener(in_step, _ERROR_RIDGE)
        return cls(freshness, logarithms, forecast, whitener, donors_from(in_step, rng))

    def start(self) -> DeviationsState:
        return DeviationsState(self.freshness.start(), _no_past(len(self.columns)))

    def prepare(self, state: DeviationsState, block: Block, position: int, seed: int) -> Deviations:
        values = self.logarithms.take(self.freshness.fresh(state.freshness, block))
        any_gap = has_gaps(values) or np.count_nonzero(state.past[_GAP])
        out_of_step = _out_of_step(self.forecast, state.past, values) if any_gap else None
        level, quick, anchor, step, push, error = _follow(
            self.forecast, state.past, values, block.starts
        )
        in_step = error if out_of_step is None else np.where(out_of_step, np.float32(np.nan), error)
        whitened = whiten(self.whitener, fill(self.whitener, self.donors, in_step, position, seed))
        return Deviations(level, quick, anchor, step, push, error, whitened, block, position, seed)

    def replay(self, block: Block) -> Deviations:
        """For rows whose phases are already known, such as the reference's."""
        located = replace(self, freshness=self.freshness.for_reference())
        return located.prepare(self.start(), block, 0, 0)


def _no_past(width: int) -> Array:
    return np.zeros((8, width), np.float32)


def _out_of_step(forecast: Forecast, past: Array, values: Array) -> Array:
    """Flags for the errors that follow a gap, in features that seldom have one.

    Such an error spans more rows than the others beside it, so it would seem to part from them.
    """
    after_gap = np.vstack([past[_GAP] > 0, np.isnan(values[:-1])])
    return np.asarray(after_gap & (forecast.longest_gap < _OUTAGE * _SELDOM_MISSING))


@kernel
def _median(a: float, b: float, c: float) -> float:
    return least(most(a, least(b, c)), most(b, c))  # type: ignore[no-any-return]


@kernel
def _follow(forecast: Forecast, past: Array, values: Array, starts: Array) -> Array:
    """The first six channels of `Deviations`."""
    single = np.float32
    centre, scale, decay, longest_gap, error_scale, largest_error = forecast
    out = np.full((6, *values.shape), np.nan, single)
    for i in range(len(values)):
        for j in range(values.shape[1]):
            if starts[i] or past[_GAP, j] > longest_gap[j]:
                past[_READINGS, j] = 0
            if np.isnan(values[i, j]):
                past[_GAP, j] += 1
                continue
            x = least(
                most((values[i, j] - centre[j]) / scale[j], single(-_LARGEST)), single(_LARGEST)
            )
            readings = least(past[_READINGS, j] + single(1), single(ANCHOR_MEMORY))
            last, anchor, quick = past[_LAST, j], past[_ANCHOR, j], past[_QUICK, j]
            median = _median(x, last, past[_BEFORE_LAST, j])
            if readings <= 3:  # the first median is the first that a stray cannot move
                anchor = quick = median if readings == 3 else single(0)

            error = x - anchor - decay[j] * (last - anchor)
            push = error - single(_SLOWER_DECAY) * (1 - decay[j]) * (last - anchor)
            lasting_push = _median(push, past[_PUSH, j], past[_EARLIER_PUSH, j])
            quick += (median - quick) / single(_QUICK_MEMORY)
            out[0, i, j], out[1, i, j], out[2, i, j] = x, quick, anchor
            if readings > _WARM_UP:
                out[3, i, j] = median - anchor
                out[4, i, j] = lasting_push if lasting_push * (x - anchor) > 0 else single(0)
                out[5, i, j] = least(
                    most(error / error_scale[j], -largest_error[j]), largest_error[j]
                )

            returned = abs(anchor) > most(single(_AWAY), single(2) * abs(quick))
            past[_ANCHOR, j] = quick if returned else anchor + (median - anchor) / readings
            past[_BEFORE_LAST, j], past[_LAST, j], past[_QUICK, j] = last, x, quick
            past[_EARLIER_PUSH, j], past[_PUSH, j] = past[_PUSH, j], push
            past[_READINGS, j], past[_GAP, j] = readings, 0
    return out
