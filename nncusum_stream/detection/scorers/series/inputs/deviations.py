"""The inputs of the scorers for a series: each feature's distance from its reference and its past.

A feature keeps its own time. A row in which it is missing, or only repeats a held value, is NaN
in every channel, and its statistics stand still there.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.numerics.arrays import Array, has_gaps, singles
from nncusum_stream.detection.numerics.imputation import donors_from, fill, whiten_with_gaps
from nncusum_stream.detection.numerics.robust import means
from nncusum_stream.detection.numerics.whitening import Whitener, fit_whitener, whiten
from nncusum_stream.detection.scorers.interface import FitTask
from nncusum_stream.detection.scorers.series.inputs.forecast import (
    GAP,
    Forecast,
    ForecastOutputs,
    out_of_step,
)
from nncusum_stream.detection.scorers.series.inputs.reading_filter import (
    ReadingFilter,
    ReadingFilterState,
)
from nncusum_stream.detection.scorers.series.inputs.skew import Logarithms

# All by judgement.
_LARGEST_ERROR = 1.5, 3.5  # times the usual error, and at least this many standard deviations
_ERROR_RIDGE, _LEVEL_RIDGE = 0.05, 0.03
_FOLDS = 4


class Deviations(NamedTuple):
    """What these scorers read. Arrays are (rows, features)."""

    own: ForecastOutputs
    unexplained: Array  # what the other features leave of the filtered level
    whitened: Array  # the forecast errors, bounded, with gaps filled and correlation removed
    block: Block  # of all the watched columns
    position: int
    seed: int


@dataclass
class DeviationsState:
    reading_filter: ReadingFilterState
    past: Array


@dataclass(frozen=True)
class SeriesInputs:
    reading_filter: ReadingFilter
    logarithms: Logarithms
    forecast: Forecast
    levels: Whitener
    largest_error: Array
    errors: Whitener
    donors: Array

    @property
    def columns(self) -> Array:
        return self.reading_filter.columns

    @classmethod
    def fit(cls, task: FitTask, rng: np.random.Generator) -> Self:
        reading_filter = ReadingFilter.fit(task.columns, task.held, task.baseline)
        values = reading_filter.for_reference().fresh(reading_filter.start(), task.block)
        logarithms = Logarithms.fit(values, task.zeros)
        values = logarithms.take(values)
        forecast = Forecast.fit(values)
        own = forecast.channels(forecast.start(), values, task.block.starts)
        times, spreads = _LARGEST_ERROR
        largest = singles(
            np.maximum(times * forecast.usual_error, spreads * np.sqrt(means(own.error**2)))
        )
        errors = np.clip(own.error, -largest, largest)
        errors[out_of_step(forecast, forecast.start(), values)] = np.nan
        levels, whitener = (
            fit_whitener(own.filtered, _LEVEL_RIDGE),
            fit_whitener(errors, _ERROR_RIDGE),
        )
        return cls(
            reading_filter,
            logarithms,
            forecast,
            levels,
            largest,
            whitener,
            donors_from(errors, rng),
        )

    def start(self) -> DeviationsState:
        return DeviationsState(self.reading_filter.start(), self.forecast.start())

    def prepare(self, state: DeviationsState, block: Block, position: int, seed: int) -> Deviations:
        values = self.logarithms.take(self.reading_filter.fresh(state.reading_filter, block))
        any_gap = has_gaps(values) or np.count_nonzero(state.past[GAP])
        after_gap = out_of_step(self.forecast, state.past, values) if any_gap else None
        own = self.forecast.channels(state.past, values, block.starts)
        errors = np.minimum(np.maximum(own.error, -self.largest_error), self.largest_error)
        if after_gap is not None:
            errors[after_gap] = np.nan
        whitened = whiten(self.errors, fill(self.errors, self.donors, errors, position, seed))
        unexplained = _unexplained(self.levels, own.filtered)
        return Deviations(own, unexplained, whitened, block, position, seed)

    def replay(self, block: Block) -> Deviations:
        """For rows whose phases are already known."""
        located = replace(self, reading_filter=self.reading_filter.for_reference())
        return located.prepare(self.start(), block, 0, 0)

    def held_out(self, reference: Block) -> Deviations:
        """As `replay`, with each part's relations fitted on the other parts."""
        rows = self.replay(reference)
        levels = rows.own.filtered
        parts = [
            _unexplained(fit_whitener(np.delete(levels, fold, 0), _LEVEL_RIDGE), levels[fold])
            for fold in np.array_split(np.arange(len(levels)), _FOLDS)
        ]
        return rows._replace(unexplained=np.vstack(parts))


def _unexplained(whitener: Whitener, levels: Array) -> Array:
    return np.asarray(whiten_with_gaps(whitener, levels) + 0 * levels)
