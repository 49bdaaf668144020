"""Rows that hold one reading each: a name, a value, a time, and perhaps where it is from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from nncusum_stream.formats.producers.sample import HOSTS, Sample, as_labels, time_in
from nncusum_stream.formats.selection import Fields, find
from nncusum_stream.tabular.cells import Cell, RecordError, as_text, fold, to_number
from nncusum_stream.tabular.dates import (
    TimeField,
    is_named_time,
    is_since_1970,
    looks_like_time,
)
from nncusum_stream.tabular.sources import names_a_source

_PLACES = re.compile(
    r"(tags|labels)\.|(site|plant|building|floor|room|zone|area|location|line|channel|axis|phase)"
    r"(_?(name|id))?$"
)
_NO_PLACES = re.compile(
    r".*(quality|status|flags?|qos|message|msg|note|comment|text|error|hash|token|seq|id|time|date)$"
)
_WORD = re.compile(r"(?![\da-f-]{6,}$)(?!.*\d{4})(?!\d)\S{1,40}", re.I)  # not an id or a number
_SUREST_TIMES = "ts", "timestamp", "time", "_time", "t"


@dataclass(frozen=True)
class Narrow:
    name_field: str
    value_field: str
    # What a whole table shows. A lone row is judged by itself.
    time: TimeField | None = None
    clock: str | None = None  # the time of day, where `time` is only the date
    labels: Sequence[str] = ()
    more_values: Sequence[str] = ()

    def sample(self, row: Fields, fields: Fields, key_fields: Sequence[str]) -> Sample | None:
        """None for a row with neither field. `fields` has those of its envelope too."""
        name_field, value_field = find(row, self.name_field), find(row, self.value_field)
        parts = [] if value_field else [n for n in row if n.startswith(f"{self.value_field}.")]
        if not (name_field or value_field or parts):
            return None
        if not (name_field and (name := as_text(row[name_field]))):
            raise RecordError("shape", f"a reading has no name in the field {self.name_field}")
        if not (value_field or parts):
            raise RecordError("shape", f"the reading {name:.60} has no field {self.value_field}")
        values = {name + part.removeprefix(self.value_field): row[part] for part in parts}
        others = [other for other in row if other not in (name_field, value_field, *parts)]
        labels = {n: row[n] for n in others if n in self.labels or is_label(n, row[n])}
        labels |= {found: fields[found] for key in key_fields if (found := find(fields, key))}
        values = {name: row[value_field]} if value_field else values
        values |= {f"{name}.{n}": row[n] for n in self.more_values if row.get(n) is not None}
        return Sample(name, as_labels(labels), values, self._time(row, others))

    def _time(self, row: Fields, others: Sequence[str]) -> float:
        if self.time:
            day = time_in(row.get(self.time.name), self.time.day_first)
            return day + time_in(row.get(self.clock)) if self.clock else day
        for name in others:
            if fold(name) in _SUREST_TIMES:
                return time_in(row[name])
        for name in sorted(others, key=lambda name: not is_named_time(name)):
            is_unix = is_since_1970(to_number(row[name]) or 0) and not fold(name).endswith("id")
            if is_unix or looks_like_time(name, row[name]):
                return time_in(row[name])
        return time_in(None)


def is_label(field: str, cell: Cell) -> bool:
    """Whether it says where or what a reading is, unlike its quality or its sequence number."""
    if isinstance(cell, float):
        return cell.is_integer() and names_a_place(field)
    return names_a_place(field) or bool(cell and may_name_a_place(field) and _WORD.fullmatch(cell))


@lru_cache(10_000)
def names_a_place(field: str) -> bool:
    return field in HOSTS or names_a_source(field) or bool(_PLACES.match(fold(field)))


@lru_cache(10_000)
def may_name_a_place(field: str) -> bool:
    return names_a_place(field) or not _NO_PLACES.match(fold(field))
