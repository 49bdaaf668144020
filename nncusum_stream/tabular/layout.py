"""Which of a reference's fields are features, and how any row becomes a vector of them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from itertools import zip_longest
from typing import Any, Self

import numpy as np

from nncusum_stream.serde.trees import from_tree, to_tree
from nncusum_stream.tabular import categories as texts
from nncusum_stream.tabular import labels, units
from nncusum_stream.tabular.cells import Cell, RecordError, as_text, fold, to_number
from nncusum_stream.tabular.dates import moment
from nncusum_stream.tabular.labels import TIME
from nncusum_stream.tabular.rows import Row
from nncusum_stream.tabular.table import Table


@dataclass(frozen=True)
class Layout:
    columns: list[str]  # every field of the reference, in its order
    numbers: list[str]
    categories: dict[str, list[str]]
    time: str | None  # the field that says when, if there is one
    dated: bool = False  # whether its values could be read as moments
    day_first: bool = False
    grouped: list[str] = field(default_factory=list)  # categories with too many values for each
    units: dict[str, str] = field(default_factory=dict)
    labels: dict[str, list[str]] = field(default_factory=dict)  # that distinguish, by metric
    series: dict[str, str] = field(default_factory=dict)  # one that gave each feature of readings
    literal: bool = False  # whether JSON is read by its paths, with no producer recognised

    @classmethod
    def plain(cls, names: Sequence[str]) -> Self:
        return cls(list(names), list(names), {}, None)

    @classmethod
    def load(cls, stored: dict[str, Any]) -> Self:
        return from_tree(cls, stored)

    def stored(self) -> dict[str, Any]:
        return dict(to_tree(self))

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
        elif TIME in row:
            row = self.by_feature(row)
        try:
            cells = [row[field] for field in self.fields]
        except KeyError:
            folded = {fold(name): cell for name, cell in row.items()}
            if self._folded_fields.isdisjoint(folded):
                raise self.unrelated() from None
            cells = [row.get(field, folded.get(fold(field))) for field in self.fields]
        vector = [
            cell if type(cell) is float else self.number(field, cell)
            for field, cell in zip(self.numbers, cells, strict=False)
        ]
        for category, cell in zip(self.categories, cells[len(vector) :], strict=True):
            vector += self.flags(category, cell)
        return vector

    def number(self, field: str, cell: Cell) -> float:
        """In the reference's unit. Raises `RecordError`."""
        if (number := to_number(cell)) is not None:
            return number
        unit = self.units.get(field, "")
        if (number := units.convert(str(cell), unit)) is not None:
            return number
        wanted = "a number"
        if units.parse(str(cell)):
            wanted = (
                f"in {unit}, as the reference is" if unit else "a bare number, as the reference's"
            )
        raise RecordError("value", f"{field}: {cell!r:.40} is not {wanted}")

    def flags(self, field: str, cell: Cell) -> list[float]:
        return texts.flags(cell, self.categories[field], field in self.grouped)

    def unrelated(self) -> RecordError:
        return RecordError(
            "shape", f"none of the reference's features: {', '.join(self.fields):.200}"
        )

    def by_feature(self, readings: Mapping[str, Cell]) -> dict[str, Cell]:
        """Where series share a name, it goes to the one most like the reference's.

        The others keep their whole names, and so are fields that the reference lacks.
        """
        named = dict(zip(map(self.feature_of, readings), readings.values(), strict=True))
        if len(named) == len(readings):
            return named

        def likeness(series: str) -> tuple[int, str]:
            return -labels.shared_labels(
                series, self.series.get(self.feature_of(series), "")
            ), series

        named = {}
        for series in sorted(readings, key=likeness):
            feature = self.feature_of(series)
            named.setdefault(series if feature in named else feature, readings[series])
        return named

    @cached_property
    def feature_of(self) -> Callable[[str], str]:
        """From the name of a series."""
        columns, distinguishing = self.known, self.labels
        return lru_cache(100_000)(
            lambda series: (
                series if series in columns else labels.feature_name(series, distinguishing)
            )
        )

    def has_feature(self, row: Row) -> bool:
        """A row of readings may hold only series that are not watched."""
        if not (isinstance(row, dict) and TIME in row):
            return True
        return any(fold(self.feature_of(series)) in self._folded_fields for series in row)

    @cached_property
    def known(self) -> frozenset[str]:
        return frozenset([*self.columns, TIME])

    def unknown_in(self, row: Row) -> list[str]:
        """The fields that the reference did not have."""
        if not isinstance(row, dict):
            return []
        names = (self.by_feature(row) if TIME in row else row).keys()
        if names <= self.known:
            return []
        return [name for name in names if fold(name) not in self._folded_columns]

    def time_of(self, row: Row) -> str | None:
        """As it is written, or in ISO for a row of readings."""
        cell = self._time_cell(row)
        if labels.is_of_readings(row) and (seconds := moment(cell)) > 0:
            return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")
        return as_text(cell)

    def seconds_of(self, row: Row, timestamp: int | None = None) -> float:
        """By the time field, or else its record's `timestamp` in milliseconds. NaN if unknown."""
        if not self.dated:
            return timestamp / 1000 if timestamp and timestamp > 0 else np.nan
        return moment(self._time_cell(row), self.day_first)

    def table(self, rows: Sequence[Row], timestamps: Sequence[int | None] = ()) -> Table:
        """The rows that fit, with their times."""
        vectors, times = [], []
        for row, timestamp in zip_longest(rows, timestamps):
            with suppress(RecordError):
                vectors.append(self.vector(row))
                times.append(self.seconds_of(row, timestamp))
        return Table(np.array(vectors, float).reshape(-1, len(self.names)), np.array(times, float))

    def _time_cell(self, row: Row) -> Cell:
        if not self.time or not isinstance(row, dict):
            return None
        for name in self.time, TIME:
            if name in row:
                return row[name]
        return next((cell for name, cell in row.items() if fold(name) == fold(self.time)), None)

    @cached_property
    def _folded_fields(self) -> frozenset[str]:
        return frozenset(map(fold, self.fields))

    @cached_property
    def _folded_columns(self) -> frozenset[str]:
        return frozenset(map(fold, self.known))


def matches(field: str, pattern: str) -> bool:
    """A pattern is a name, a metric, the parent of a dotted path, or a glob, in any letter case."""
    field, pattern = fold(field), fold(pattern)
    is_within = field.startswith((f"{pattern}.", f"{pattern}{{"))
    return field == pattern or is_within or fnmatchcase(field, pattern)
