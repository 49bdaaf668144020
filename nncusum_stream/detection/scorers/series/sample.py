"""The part of a series' reference that a profile keeps, to set the limits of later memories."""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.wandering import wander
from nncusum_stream.detection.scorers.series.reference import SeriesReference
from nncusum_stream.detection.scorers.series.residual_cusum import LEAST_ALLOWANCE, WANDER

# All by judgement.
_MOST_VALUES = 400_000
_ROWS_ALWAYS_KEPT = 1000
_STANDARD_ERRORS = 3  # by which the reference's mean may be off


class ReferenceSample(NamedTuple):
    rows: Array  # the latest, in order, less what was expected
    allowance: Array  # per feature, how far it may wander, in standard deviations
    heavy_tailed: Array

    @classmethod
    def of(cls, reference: SeriesReference) -> "ReferenceSample":
        rows = reference.task.rows
        count = max(_MOST_VALUES // rows.shape[1], _ROWS_ALWAYS_KEPT)
        allowance = LEAST_ALLOWANCE / 2 + np.maximum(reference.slack, WANDER * wander(rows))
        allowance += _STANDARD_ERRORS / np.sqrt(reference.independent_levels)
        return cls(rows[-count:].copy(), allowance, reference.is_heavy_tailed)
