"""Signs that a reference is several sources in one, such as machines that report in turn.

One detector on those sees a wide, lumpy normal, in which a fault of one source is lost.
"""

import re
from collections.abc import Mapping

import numpy as np

from nncusum_stream.tabular.cells import fold, to_number
from nncusum_stream.tabular.layout import Layout
from nncusum_stream.tabular.roles import Column
from nncusum_stream.tabular.table import Array

SEVERAL = "the reference looks like several sources in one"

_SOURCES = re.compile(
    r"(^|[\W_])(host|device|sensor|instance|pod|node|machine|server|serial|key|source|entity|asset"
    r"|station|meter|equipment|vehicle|topic)(_?(name|id|no|number))?\)?$"
)

# All by judgement.
SAMPLED_ROWS, SAMPLED_FEATURES = 5000, 50  # that are looked at
_FEWEST_TURNS = 5  # rows for each source
ALTERNATING = 0.25  # of the rows are of another source than the row before
_EXPLAINED, _EXPLAINED_IF_NAMED = 0.8, 0.3  # of a feature's variance lies between the sources


def names_a_source(field: str) -> bool:
    return bool(_SOURCES.search(fold(field)))


def find_source(columns: Mapping[str, Column], layout: Layout) -> str | None:
    """The field that tells the sources of one stretch apart, if there are several."""
    features = [name for name in layout.numbers if name in columns][:SAMPLED_FEATURES]
    for name in sorted(columns, key=lambda name: not names_a_source(name)):
        is_named = names_a_source(name)
        if name in layout.numbers and not is_named:
            continue
        cells = [str(cell) for cell in columns[name][:SAMPLED_ROWS]]
        sources, groups = np.unique(cells, return_inverse=True)
        if not 2 <= len(sources) <= len(groups) / _FEWEST_TURNS:
            continue
        alternate = np.mean(np.diff(groups) != 0) > ALTERNATING
        if name == layout.time or not (alternate or is_named):
            continue
        if alternate and is_named and name not in layout.numbers:
            return name
        shares = (_explained(columns[other], groups) for other in features if other != name)
        if max(shares, default=0) > (_EXPLAINED_IF_NAMED if is_named else _EXPLAINED):
            return name
    return None


def _explained(column: Column, groups: Array) -> float:
    values = np.array([to_number(cell) for cell in column[:SAMPLED_ROWS]], float)
    is_usable = np.abs(values) < np.finfo(np.float32).max
    values, groups = values[is_usable], groups[is_usable]
    if len(np.unique(values)) < _FEWEST_TURNS or not values.var():
        return 0
    means = np.bincount(groups, values) / np.maximum(np.bincount(groups), 1)
    return float(means[groups].var() / values.var())
