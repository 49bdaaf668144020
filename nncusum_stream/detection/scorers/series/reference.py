"""What the scorers for a dependent series are fitted to: a reference, and its held-out channels."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.autocorrelation import correlation_times
from nncusum_stream.detection.scorers.interface import Task
from nncusum_stream.detection.scorers.series.forecast import (
    Channels,
    Forecast,
    fit_forecast,
    look_back,
    start,
)

_FOLDS = 4  # by judgement

WANDER = 20
"""With this few independent levels in the reference, a feature's variances are doubled. Chosen on
the Tennessee Eastman, SKAB and ASD sets."""


@dataclass(frozen=True)
class Reference:
    task: Task
    rng: np.random.Generator
    forecast: Forecast
    folds: list[Array]
    held_out: Channels  # each row from a forecast that never saw its fold
    effective_size: Array  # per feature, how many independent levels the reference holds

    @classmethod
    def of(cls, task: Task, rng: np.random.Generator) -> Self:
        rows, (count, width) = task.rows, task.rows.shape
        past = look_back(start(width).past, rows, task.starts)
        folds, parts = np.array_split(np.arange(count), _FOLDS), []
        for done, fold in enumerate(folds):
            forecast = fit_forecast(np.delete(rows, fold, 0), np.delete(past, fold, 1), rng)
            parts.append(forecast.channels(rows[fold], past[:, fold], 0, task.seed)[:3])
            task.progress(done / _FOLDS / 2)
        values, whitened, levels = map(np.vstack, zip(*parts, strict=True))
        held_out = Channels(values, whitened, levels, 0, task.seed)
        times = correlation_times(past[0] - past[0].mean(0)).for_mean.astype(float)
        return cls(task, rng, fit_forecast(rows, past, rng), folds, held_out, count / times)

    @property
    def widening(self) -> Array:
        """A slow feature shows the reference too few of its states, in level and in roughness."""
        return np.asarray(np.sqrt(1 + WANDER / self.effective_size))
