"""This module tests whether the rows of several sources alternate in a reference."""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.robust import column_quantiles, count_distinct
from nncusum_stream.tabular.sources import MIN_INTERLEAVED_SHARE, SAMPLED_FEATURES, SAMPLED_ROWS

# All by judgement.
_VALLEY = 6  # a valley in the density is this many times as sparse as both sides of it
_WINDOW = 5  # percent of the values, over which that is measured
_MIN_DISTINCT = 30  # values of a measurement, unlike a code


def are_interleaved(table: Array) -> bool:
    """Return whether most features keep jumping between levels that lie far apart."""
    columns = [column[np.isfinite(column)] for column in table[:SAMPLED_ROWS, :SAMPLED_FEATURES].T]
    measured = [column for column in columns if count_distinct(column) >= _MIN_DISTINCT]
    return 2 * sum(map(_alternates, measured)) > len(measured)


def _alternates(values: Array) -> bool:
    """Return whether consecutive values often lie on opposite sides of a valley."""
    percentiles = column_quantiles(np.clip(values, -1e30, 1e30), np.arange(101) / 100)
    widths = percentiles[_WINDOW:] - percentiles[:-_WINDOW]
    below, above = np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1]
    beside = np.maximum(below, above)
    middles = (percentiles[_WINDOW:] + percentiles[:-_WINDOW]) / 2
    valleys = middles[(widths > _VALLEY * beside) & (beside > 0)]
    levels = np.searchsorted(valleys, values)
    return bool(np.mean(np.diff(levels) != 0) > MIN_INTERLEAVED_SHARE)
