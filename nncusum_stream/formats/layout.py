"""Which of a reference's fields are features, and how any row becomes a vector of them."""

import re
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from nncusum_stream.detection.limits import MOST_FEATURES
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.formats.rows import (
    NO_LABEL,
    Cell,
    RecordError,
    Row,
    key_in,
    to_number,
)

MOST_CATEGORIES = 20
OTHER = "(other)"

_LABELS = {"id", "uuid", "guid", "timestamp", "ts", "datetime", "date"}
_LABELS_IF_RISING = {"time", "t", "at", "epoch", "index", "idx", "seq", "sequence", "offset"}
_LABELS_IF_RISING |= {"row", "step", "sample", "no", "unnamed"}
_LOOKS_LIKE_TIME = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d")


class Layout(msgspec.Struct, frozen=True, dict=True):
    columns: list[str]  # every field of the reference, in its order
    numbers: list[str]
    categories: dict[str, list[str]]
    time: str | None  # the field that says when, if there is one

    @classmethod
    def load(cls, stored: dict[str, Any]) -> "Layout":
        return msgspec.convert(stored, cls)

    def stored(self) -> dict[str, Any]:
        return msgspec.structs.asdict(self)

    @cached_property
    def names(self) -> list[str]:
        """The features: the numbers, then a 0 or 1 for each category and for any other value."""
        flags = (f"{f}={v}" for f, values in self.categories.items() for v in [*values, OTHER])
        return [*self.numbers, *flags]

    @cached_property
    def fields(self) -> list[str]:
        return [*self.numbers, *self.categories]

    def vector(self, row: Row) -> Sequence[Any]:
        """Raises `RecordError`. Extra fields are passed over, and absent ones are missing."""
        if isinstance(row, list):
            if len(row) == len(self.numbers) and not self.categories:
                return row
            if len(row) != len(self.columns):
                raise RecordError(
                    "shape", f"{len(row)} values, the reference has {len(self.fields)}"
                )
            row = dict(zip(self.columns, row, strict=True))
        try:
            cells = [row[field] for field in self.fields]
        except KeyError:
            folded = {fold(name): cell for name, cell in row.items()}
            if not any(fold(field) in folded for field in self.fields):
                raise RecordError(
                    "shape", f"none of the reference's features: {', '.join(self.fields):.200}"
                ) from None
            cells = [row.get(field, folded.get(fold(field))) for field in self.fields]
        vector = [
            cell if type(cell) is float else _number(field, cell)
            for field, cell in zip(self.numbers, cells, strict=False)
        ]
        for values, cell in zip(self.categories.values(), cells[len(vector) :], strict=True):
            if (label := _label(cell)) is not None and label not in values:
                label = next((value for value in values if fold(value) == fold(label)), label)
            flags = [*(label == value for value in values), label not in values]
            vector += [np.nan if label is None else float(flag) for flag in flags]
        return vector

    def time_of(self, row: Row) -> str | None:
        names = (n for n in row if self.time and isinstance(n, str) and fold(n) == fold(self.time))
        return key_in(row, next(names, ""))

    def table(self, rows: Sequence[Row]) -> tuple[Array, int]:
        """The usable rows as an array, and how many were not."""
        vectors = []
        for row in rows:
            try:
                vectors.append(self.vector(row))
            except RecordError:
                continue
        return np.array(vectors, float).reshape(-1, len(self.names)), len(rows) - len(vectors)


def fold(name: str) -> str:
    return name.strip().casefold()


def matches(field: str, pattern: str) -> bool:
    """A pattern is a name, the parent of a dotted path, or a glob. Letter case is overlooked."""
    field, pattern = fold(field), fold(pattern)
    return field == pattern or field.startswith(f"{pattern}.") or fnmatchcase(field, pattern)


def infer_layout(
    rows: Sequence[Row], chosen: Sequence[str] = (), ignored: Sequence[str] = ()
) -> tuple[Layout, list[str]]:
    """The layout of a reference, and what a user should be told of it."""
    objects = [row for row in rows if isinstance(row, dict)]
    if 2 * len(objects) >= len(rows):
        counts = Counter(field for row in objects for field in row)
        columns = [field for field, count in counts.items() if count >= min(10, len(objects))]
    else:
        width = Counter(len(row) for row in rows if isinstance(row, list)).most_common(1)[0][0]
        columns, objects = [str(place) for place in range(width)], []
        counts = Counter(columns)
    if absent := [p for p in chosen if not any(matches(field, p) for field in columns)]:
        raise ValueError(f"the reference has no field {absent[0]!r}: {', '.join(columns):.300}")
    left: dict[str, list[str]] = {
        "too rare in the reference to be features": sorted(counts.keys() - set(columns))[:50],
        "not in the reference, so there is nothing to ignore": [
            p for p in ignored if not any(matches(field, p) for field in counts)
        ],
        "ids or times, so left out of the features": (labels := []),
        "text with too many values to be categories, so left out": (texts := []),
    }
    numbers, categories = [], {}
    for field in columns:
        wanted = any(matches(field, pattern) for pattern in chosen)
        if (chosen and not wanted) or any(matches(field, pattern) for pattern in ignored):
            continue
        cells = [row.get(field) for row in objects]
        values = [cell if type(cell) is float else to_number(cell) for cell in cells]
        words = [cell for cell, value in zip(cells, values, strict=True) if value is None]
        present = np.array([value for value in values if value is not None], float)
        present = present[~np.isnan(present)]
        if not wanted and objects and _is_label(field, present, words):
            labels.append(field)
        elif len(words) <= len(present):
            numbers.append(field)
        elif len(kinds := {k for k in map(_label, cells) if k is not None}) <= MOST_CATEGORIES:
            categories[field] = sorted(kinds - {OTHER})
        else:
            texts.append(field)
    times = (field for field in labels if _is_time(field, objects[0].get(field)))
    layout = Layout(columns, numbers, categories, next(times, None))
    if not 0 < len(layout.names) <= MOST_FEATURES:
        raise ValueError(
            f"the reference gives {len(layout.names)} features, from the fields"
            f" {', '.join(columns):.300}; it must give 1 to {MOST_FEATURES:,}"
        )
    return layout, [f"{why}: {', '.join(which)}" for why, which in left.items() if which]


def _is_label(field: str, numbers: Array, words: list[Cell]) -> bool:
    leaf = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", field.rpartition(".")[2]).lower()
    parts = [p for p in re.findall(r"[a-z]+", leaf) if p not in ("ms", "us", "ns", "s", "utc")]
    last = parts[-1] if parts else ""
    if last in _LABELS:
        return True
    if len(words) > len(numbers):
        return all(_LOOKS_LIKE_TIME.match(str(word).strip()) for word in words[:20])
    steps = np.diff(numbers[np.isfinite(numbers)])
    if len(steps) < 2 or np.mean(steps < 0) > 0.02 or not np.any(steps > 0):
        return False
    since_1970 = any(1e9 * k < np.median(numbers) < 2.5e9 * k for k in (1, 1e3, 1e6, 1e9))
    regular = np.median(np.abs(steps - np.median(steps))) <= 0.01 * np.median(steps)
    return bool(last in _LABELS_IF_RISING or np.all(steps == 1) or (since_1970 and regular))


def _is_time(field: str, cell: Cell) -> bool:
    is_date = isinstance(cell, str) and _LOOKS_LIKE_TIME.match(cell)
    return bool(is_date or re.search(r"time|date|epoch|^ts$", fold(field)))


def _number(field: str, cell: Cell) -> float:
    if (number := to_number(cell)) is None:
        raise RecordError("value", f"{field}: {cell!r:.40} is not a number")
    return number


def _label(cell: Cell) -> str | None:
    """A category's name, or None if the value is missing."""
    if isinstance(cell, str):
        return None if fold(cell) in NO_LABEL else cell.strip()
    return None if cell is None or np.isnan(cell) else f"{cell:.15g}"
