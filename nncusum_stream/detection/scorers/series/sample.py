"""The part of a series' reference that a profile keeps, to set the limits of later memories."""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.scorers.series.charts.lasting import WANDER
from nncusum_stream.detection.scorers.series.charts.limits import wander
from nncusum_stream.detection.scorers.series.level import LEAST_ALLOWANCE, Level
from nncusum_stream.detection.scorers.series.reference import Reference

# By judgement.
_MOST_VALUES = 400_000
_ROWS_ALWAYS_KEPT = 1000
_SMALLEST_SHIFT = 0.25  # standard deviations


class Sample(NamedTuple):
    rows: Array  # the latest, in order, less what was due
    allowance: Array  # per feature, how far it may wander, in standard deviations
    heavy_tailed: Array

    @classmethod
    def of(cls, reference: Reference, level: Level) -> "Sample":
        rows = reference.task.rows
        least = np.where(reference.unsettled, LEAST_ALLOWANCE, _SMALLEST_SHIFT)
        count = max(_MOST_VALUES // rows.shape[1], _ROWS_ALWAYS_KEPT)
        # A memory rises from half of the way to its shift. After a short reference, a shift
        # within the limits of `level` may be normal, and its memory would alarm again and again.
        within_limits = reference.short * level.charts.narrowest * np.nanstd(rows, 0) / 2
        allowance = np.max([least, WANDER * wander(rows), within_limits], 0)
        return cls(rows[-count:].copy(), allowance, reference.heavy_tailed)
