"""What one field of a reference is: a measurement, a category, or something to leave out."""

import re
from collections.abc import Sequence
from enum import Enum
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from nncusum_stream.tabular import categories as texts
from nncusum_stream.tabular import units
from nncusum_stream.tabular.cells import Cell, is_placeholder, to_number
from nncusum_stream.tabular.dates import (
    SAMPLED_CELLS,
    are_compact_dates,
    is_since_1970,
    looks_like_time,
)
from nncusum_stream.tabular.table import Array

Column = Sequence[Cell] | Array

_LABELS = {"id", "uuid", "guid", "timestamp", "ts", "datetime", "date"}
_LABELS_IF_RISING = {"time", "t", "at", "epoch", "index", "idx", "seq", "sequence", "offset"}
_LABELS_IF_RISING |= {"row", "step", "sample", "no", "unnamed"}
_BUCKET = re.compile(r"_bucket\{(.*,)?le=")
_FEWEST_NEW = 3  # by judgement: text that moved on so often, and never back, will move on again


class Role(Enum):
    """Each with what a user is told of it."""

    LABEL = "ids or times, so left out of the features"
    FREE_TEXT = "text that names a source or seldom repeats, so left out"
    BUCKET = "buckets of a histogram, so left out; its count and sum are watched"
    GROUPED = "text with many values, so the rarer ones are watched in groups"
    CATEGORY = "category"
    NUMBER = "number"


class Field(NamedTuple):
    role: Role
    values: Sequence[str] = ()  # of a category
    unit: str | None = None
    placeholders: int = 0  # cells of a number that say in words that there is none


def study_field(name: str, column: Column, wanted: bool) -> Field:
    """A field that is `wanted` is never left out."""
    if isinstance(column, np.ndarray):
        is_label = not wanted and _is_label(name, column[~np.isnan(column)], [])
        return Field(Role.LABEL if is_label else Role.NUMBER)
    values = [cell if type(cell) is float else to_number(cell) for cell in column]
    words = [str(cell) for cell, value in zip(column, values, strict=True) if value is None]
    numbers = np.array([value for value in values if value is not None], float)
    numbers = numbers[~np.isnan(numbers)]
    placeholders = sum(map(is_placeholder, column)) if len(numbers) < len(column) else 0
    if not wanted and _is_label(name, numbers, words):
        return Field(Role.LABEL)
    unit = units.unit_of(words, len(numbers))
    if unit is not None or (len(words) <= len(numbers) and (len(numbers) or not placeholders)):
        return Field(Role.NUMBER, (), unit, placeholders)
    labels = [label for label in map(texts.label_of, column) if label is not None]
    if len(set(labels)) <= texts.MOST_CATEGORIES:
        return Field(Role.CATEGORY, sorted(set(labels) - {texts.OTHER}))
    if wanted or texts.can_be_grouped(name, labels):
        return Field(Role.GROUPED, texts.commonest(labels))
    return Field(Role.FREE_TEXT)


def study_series(name: str, column: Sequence[Cell], lengths: Sequence[int], wanted: bool) -> Field:
    """As `study_field`, for a feature of readings. The column holds stretches of these lengths."""
    if not wanted and _BUCKET.search(name):
        return Field(Role.BUCKET)
    found = study_field(name.partition("{")[0], column, wanted)
    if not wanted and found.values and _never_returns(column, lengths):
        return Field(Role.FREE_TEXT)
    return Field(Role.FREE_TEXT) if not wanted and found.role is Role.GROUPED else found


def _never_returns(column: Sequence[Cell], lengths: Sequence[int]) -> bool:
    """As an uptime in words, which hosts may have in common."""
    for first, end in pairwise(np.cumsum([0, *lengths])):
        runs = [cell for cell, _ in groupby(filter(None, column[first:end]))]
        if len(runs) == len(set(runs)) >= _FEWEST_NEW:
            return True
    return False


def _is_label(name: str, numbers: Array, words: Sequence[str]) -> bool:
    leaf = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name.rpartition(".")[2]).lower()
    parts = [p for p in re.findall(r"[a-z]+", leaf) if p not in ("ms", "us", "ns", "s", "utc")]
    last = parts[-1] if parts else ""
    if last in _LABELS:
        return True
    if len(words) > len(numbers):
        return all(looks_like_time(name, word) for word in words[:SAMPLED_CELLS])
    steps = np.diff(numbers[np.isfinite(numbers)])
    if len(steps) < 2 or np.mean(steps < 0) > 0.02 or not np.any(steps > 0):
        return False
    since_1970 = is_since_1970(float(np.median(numbers)))
    regular = np.median(np.abs(steps - np.median(steps))) <= 0.01 * np.median(steps)
    if last in _LABELS_IF_RISING or np.all(steps == 1) or (since_1970 and regular):
        return True
    return are_compact_dates(numbers)
