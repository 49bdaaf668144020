"""Text as features: a 0 or 1 for each of its values, or for each group of the rarer ones."""

import re
import zlib
from collections import Counter
from collections.abc import Sequence

import numpy as np

from nncusum_stream.tabular.cells import NO_LABEL, Cell, fold

MOST_CATEGORIES = 20
OTHER = "(other)"

GROUPS = 8
"""Among which the rarer values of a text with many are shared, by a checksum. By judgement: one
that takes over then stands out in its group. Stored profiles depend on this number."""

# All by judgement.
_COMMON = 0.02  # of the rows, and
_FEWEST_TIMES = 30  # this many, make a value a feature of its own
_RECURRING = 0.5  # of the reference's later values must have come before, unlike ids and messages
_SOURCES = re.compile(r"host|device|sensor|instance|pod|node|machine|server|serial|key|source")


def label_of(cell: Cell) -> str | None:
    """A category's name, or None if the value is missing."""
    if isinstance(cell, str):
        return None if fold(cell) in NO_LABEL else cell.strip()
    return None if cell is None or np.isnan(cell) else f"{cell:.15g}"


def can_be_grouped(field: str, labels: Sequence[str]) -> bool:
    """Whether the values keep coming back. The name of a source is no feature of its stream."""
    half = len(labels) // 2
    earlier = set(labels[:half])
    recurring = np.mean([label in earlier for label in labels[half:]]) >= _RECURRING
    return bool(recurring) and not _SOURCES.search(fold(field.rpartition(".")[2]))


def commonest(labels: Sequence[str]) -> list[str]:
    enough = max(_COMMON * len(labels), _FEWEST_TIMES)
    counted = Counter(labels).most_common(MOST_CATEGORIES)
    return sorted(label for label, count in counted if count >= enough and label[:6] != OTHER[:6])


def flag_names(values: Sequence[str], grouped: bool) -> list[str]:
    groups = [f"(other {group + 1}/{GROUPS})" for group in range(GROUPS)]
    return [*values, *(groups if grouped else [OTHER])]


def flags(cell: Cell, values: list[str], grouped: bool) -> list[float]:
    """In the order of `flag_names`. Letter case is overlooked."""
    count = len(values) + (GROUPS if grouped else 1)
    if (label := label_of(cell)) is None:
        return [np.nan] * count
    found = [0.0] * count
    found[_place(label, values, count - len(values))] = 1.0
    return found


def _place(label: str, values: list[str], groups: int) -> int:
    if label in values:
        return values.index(label)
    folded = fold(label)
    for place, value in enumerate(values):
        if fold(value) == folded:
            return place
    return len(values) + zlib.crc32(folded.encode(errors="replace")) % groups
