"""Signs that a reference is several sources in one, such as machines that report in turn.

One detector on those sees a wide, lumpy normal, in which a fault of one source is lost.
"""

import re
from collections.abc import Mapping

import numpy as np

from nncusum_stream.detection.fields.cells import fold, to_number
from nncusum_stream.detection.fields.layout import Layout
from nncusum_stream.detection.fields.roles import Column
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.robust import many_quantiles

SEVERAL = "the reference looks like several sources in one"

_SOURCES = re.compile(
    r"(^|[\W_])(host|device|sensor|instance|pod|node|machine|server|serial|key|source|entity|asset"
    r"|station|meter|equipment|vehicle|topic)(_?(name|id|no|number))?\)?$"
)

# All by judgement.
_ROWS, _FEATURES = 5000, 50  # that are looked at
_FEWEST_TURNS = 5  # rows for each source
_ALTERNATING = 0.25  # of the rows are of another source than the row before
_EXPLAINED, _EXPLAINED_IF_NAMED = 0.8, 0.3  # of a feature's variance lies between the sources
_VALLEY = 6  # times as sparse as the values on either side of it
_WINDOW = 5  # percent of the values, over which that is measured
_FEWEST_DISTINCT = 30  # values of a measurement, unlike a code


def names_a_source(field: str) -> bool:
    return bool(_SOURCES.search(fold(field)))


def find_source(columns: Mapping[str, Column], layout: Layout) -> str | None:
    """The field that tells the sources of one stretch apart, if there are several."""
    features = [name for name in layout.numbers if name in columns][:_FEATURES]
    for name in sorted(columns, key=lambda name: not names_a_source(name)):
        is_named = names_a_source(name)
        if name in layout.numbers and not is_named:
            continue
        cells = [str(cell) for cell in columns[name][:_ROWS]]
        sources, groups = np.unique(cells, return_inverse=True)
        if not 2 <= len(sources) <= len(groups) / _FEWEST_TURNS:
            continue
        alternate = np.mean(np.diff(groups) != 0) > _ALTERNATING
        if name == layout.time or not (alternate or is_named):
            continue
        if alternate and is_named and name not in layout.numbers:
            return name
        shares = (_explained(columns[other], groups) for other in features if other != name)
        if max(shares, default=0) > (_EXPLAINED_IF_NAMED if is_named else _EXPLAINED):
            return name
    return None


def are_interleaved(table: Array) -> bool:
    """By the values alone: most features keep leaping between levels that lie far apart."""
    columns = [column[np.isfinite(column)] for column in table[:_ROWS, :_FEATURES].T]
    measured = [column for column in columns if len(np.unique(column)) >= _FEWEST_DISTINCT]
    return 2 * sum(map(_leaps, measured)) > len(measured)


def _explained(column: Column, groups: Array) -> float:
    values = np.array([to_number(cell) for cell in column[:_ROWS]], float)
    is_usable = np.abs(values) < np.finfo(np.float32).max
    values, groups = values[is_usable], groups[is_usable]
    if len(np.unique(values)) < _FEWEST_TURNS or not values.var():
        return 0
    means = np.bincount(groups, values) / np.maximum(np.bincount(groups), 1)
    return float(means[groups].var() / values.var())


def _leaps(values: Array) -> bool:
    points = many_quantiles(np.clip(values, -1e30, 1e30), np.arange(101) / 100)
    widths = points[_WINDOW:] - points[:-_WINDOW]
    below, above = np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1]
    beside = np.maximum(below, above)
    middles = (points[_WINDOW:] + points[:-_WINDOW]) / 2
    valleys = middles[(widths > _VALLEY * beside) & (beside > 0)]
    levels = np.searchsorted(valleys, values)
    return bool(np.mean(np.diff(levels) != 0) > _ALTERNATING)
