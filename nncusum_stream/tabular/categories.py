"""This module one-hot encodes a text field: a feature of 0 or 1 for each of its values.

A field with many values is "grouped": only the commonest have their own features, and the rest are
hashed into a few groups.
"""

import re
import zlib
from collections import Counter
from collections.abc import Sequence

import numpy as np

from nncusum_stream.tabular.cells import MISSING_LABELS, Cell, fold

MAX_CATEGORIES = 20  # by judgement: a field with more values is grouped
OTHER = "(other)"

_GROUPS = 8
"""By judgement: a rare value that becomes common stands out in its group. Stored profiles depend
on this number."""

# All by judgement.
_MIN_SHARE = 0.02  # of the rows that a value of a grouped field needs, to have its own feature
_MIN_COUNT = 30  # the same, in rows
_MIN_RECURRING = 0.5  # share of the later rows whose value came before, unlike ids and messages
_SOURCE_NAME = re.compile(r"host|device|sensor|instance|pod|node|machine|server|serial|key|source")


def label_of(cell: Cell) -> str | None:
    """Return the name of a cell's category, or None if the value is missing."""
    if isinstance(cell, str):
        return None if fold(cell) in MISSING_LABELS else cell.strip()
    return None if cell is None or np.isnan(cell) else f"{cell:.15g}"


def can_be_grouped(field: str, labels: Sequence[str]) -> bool:
    """Return whether the values recur, and the field does not name a source such as a host."""
    half = len(labels) // 2
    earlier = set(labels[:half])
    recurring = np.mean([label in earlier for label in labels[half:]]) >= _MIN_RECURRING
    return bool(recurring) and not _SOURCE_NAME.search(fold(field.rpartition(".")[2]))


def commonest(labels: Sequence[str]) -> list[str]:
    """Return the values that are common enough to have features of their own."""
    min_count = max(_MIN_SHARE * len(labels), _MIN_COUNT)
    counted = Counter(labels).most_common(MAX_CATEGORIES)
    common = (label for label, count in counted if count >= min_count)
    return sorted(label for label in common if not label.startswith("(other"))  # as groups do


def one_hot_names(values: Sequence[str], grouped: bool) -> list[str]:
    groups = [f"(other {group + 1}/{_GROUPS})" for group in range(_GROUPS)]
    return [*values, *(groups if grouped else [OTHER])]


def one_hot(cell: Cell, values: list[str], grouped: bool) -> list[float]:
    """Encode a cell in the order of `one_hot_names`, ignoring letter case."""
    count = len(values) + (_GROUPS if grouped else 1)
    if (label := label_of(cell)) is None:
        return [np.nan] * count
    encoded = [0.0] * count
    encoded[_position(label, values, count - len(values))] = 1.0
    return encoded


def _position(label: str, values: list[str], groups: int) -> int:
    if label in values:
        return values.index(label)
    folded = fold(label)
    for position, value in enumerate(values):
        if fold(value) == folded:
            return position
    return len(values) + zlib.crc32(folded.encode(errors="replace")) % groups
