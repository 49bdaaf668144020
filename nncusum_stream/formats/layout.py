"""Which of a reference's fields are features, and how any row becomes a vector of them."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import zip_longest
from typing import Any

import msgspec
import numpy as np

from nncusum_stream.detection.limits import MOST_FEATURES
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.preprocessing.tables import Table
from nncusum_stream.detection.preprocessing.times import EARLIEST, to_seconds
from nncusum_stream.formats import categories as texts
from nncusum_stream.formats.rows import Cell, RecordError, Row, fold, key_in, to_number

_LABELS = {"id", "uuid", "guid", "timestamp", "ts", "datetime", "date"}
_LABELS_IF_RISING = {"time", "t", "at", "epoch", "index", "idx", "seq", "sequence", "offset"}
_LABELS_IF_RISING |= {"row", "step", "sample", "no", "unnamed"}
_LOOKS_LIKE_TIME = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d")


class Layout(msgspec.Struct, frozen=True, dict=True):
    columns: list[str]  # every field of the reference, in its order
    numbers: list[str]
    categories: dict[str, list[str]]
    time: str | None  # the field that says when, if there is one
    dated: bool = False  # whether its values could be read as moments
    grouped: list[str] = []  # the categories with too many values for each to be a feature

    @classmethod
    def load(cls, stored: dict[str, Any]) -> "Layout":
        return msgspec.convert(stored, cls)

    def stored(self) -> dict[str, Any]:
        return msgspec.structs.asdict(self)

    @cached_property
    def names(self) -> list[str]:
        """The features: the numbers, then a 0 or 1 for each category and for any other value."""
        flags = (
            f"{field}={value}"
            for field, values in self.categories.items()
            for value in texts.flag_names(values, field in self.grouped)
        )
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
        for (field, values), cell in zip(
            self.categories.items(), cells[len(vector) :], strict=True
        ):
            vector += texts.flags(cell, values, field in self.grouped)
        return vector

    def time_of(self, row: Row) -> str | None:
        """As it is written."""
        return key_in(row, self._time_field(row))

    def seconds_of(self, row: Row, timestamp: int | None = None) -> float:
        """By the time field, or else its record's `timestamp` in milliseconds. NaN if unknown."""
        if not self.dated:
            return timestamp / 1000 if timestamp and timestamp > 0 else np.nan
        return _moment(row.get(self._time_field(row))) if isinstance(row, dict) else np.nan

    def _time_field(self, row: Row) -> str:
        if not self.time or not isinstance(row, dict) or self.time in row:
            return self.time or ""
        return next((name for name in row if fold(name) == fold(self.time)), "")

    def table(self, rows: Sequence[Row], timestamps: Sequence[int | None] = ()) -> Table:
        """The rows that fit, with their times."""
        vectors, times = [], []
        for row, timestamp in zip_longest(rows, timestamps):
            with suppress(RecordError):
                vectors.append(self.vector(row))
                times.append(self.seconds_of(row, timestamp))
        return Table(np.array(vectors, float).reshape(-1, len(self.names)), np.array(times, float))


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
        "text that names a source or seldom repeats, so left out": (free_texts := []),
        "text with many values, so the rarer ones are watched in groups": (grouped := []),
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
        elif len(set(kinds := _labels_in(cells))) <= texts.MOST_CATEGORIES:
            categories[field] = sorted(set(kinds) - {texts.OTHER})
        elif wanted or texts.can_be_grouped(field, kinds):
            categories[field] = texts.commonest(kinds)
            grouped.append(field)
        else:
            free_texts.append(field)
    times = [field for field in labels if _is_time(field, objects[0].get(field))]
    times += [field for field in labels if _is_unix_time(field, objects[0].get(field))]
    time = times[0] if times else None
    dated = time is not None and any(np.isfinite(_moment(row.get(time))) for row in objects[:20])
    layout = Layout(columns, numbers, categories, time, dated, grouped)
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
    since_1970 = _is_since_1970(float(np.median(numbers)))
    regular = np.median(np.abs(steps - np.median(steps))) <= 0.01 * np.median(steps)
    return bool(last in _LABELS_IF_RISING or np.all(steps == 1) or (since_1970 and regular))


def _is_time(field: str, cell: Cell) -> bool:
    is_date = isinstance(cell, str) and _LOOKS_LIKE_TIME.match(cell)
    return bool(is_date or re.search(r"time|date|epoch|^ts$", fold(field)))


def _is_unix_time(field: str, cell: Cell) -> bool:
    """By its size, under a name that does not say so."""
    return not fold(field).endswith("id") and _is_since_1970(to_number(cell) or 0)


def _is_since_1970(number: float) -> bool:
    """From the year 2001 to 2049, in seconds or any thousandth of those."""
    return any(1e9 * unit < number < 2.5e9 * unit for unit in (1, 1e3, 1e6, 1e9))


def _moment(cell: Any) -> float:
    seconds = to_seconds(cell)
    return seconds if seconds is not None and seconds > EARLIEST else np.nan


def _labels_in(cells: Sequence[Cell]) -> list[str]:
    return [label for label in map(texts.label_of, cells) if label is not None]


def _number(field: str, cell: Cell) -> float:
    if (number := to_number(cell)) is None:
        raise RecordError("value", f"{field}: {cell!r:.40} is not a number")
    return number
