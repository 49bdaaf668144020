"""A profile keeps a part of a series' reference, to set the thresholds of remembered changes."""

from typing import NamedTuple, Self

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.slow_drift import slow_drift_spread
from nncusum_stream.detection.scorers.series.reference import SeriesReference
from nncusum_stream.detection.scorers.series.residual_cusum import DRIFT_MARGIN, MIN_ALLOWANCE

_MAX_VALUES = 400_000  # bounds the sample to 1.6 MB of a profile
# Both by judgement.
_MIN_ROWS = 1000  # however wide they are
_STANDARD_ERRORS = 3  # by which the reference's mean may be off


class ReferenceSample(NamedTuple):
    rows: Array  # (rows, features): the latest residuals from the baseline, in order
    allowance: Array  # per feature, how far it may normally drift, in standard deviations
    heavy_tailed: Array

    @classmethod
    def of(cls, reference: SeriesReference) -> Self:
        rows = reference.task.rows
        count = max(_MAX_VALUES // rows.shape[1], _MIN_ROWS)
        slack = np.maximum(reference.level_slack, DRIFT_MARGIN * slow_drift_spread(rows))
        error = _STANDARD_ERRORS / np.sqrt(reference.effective_size)
        allowance = MIN_ALLOWANCE / 2 + slack + error
        return cls(rows[-count:].copy(), allowance, reference.is_heavy_tailed)
