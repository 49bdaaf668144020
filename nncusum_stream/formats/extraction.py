"""From a decoded record to its streams' rows and readings, alike for topics and files."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import repeat
from typing import Any

from nncusum_stream.formats.producers import connect
from nncusum_stream.formats.producers.narrow import Narrow
from nncusum_stream.formats.producers.recognition import recognised
from nncusum_stream.formats.producers.sample import Sample, Samples, host_of
from nncusum_stream.formats.readings.assembly import Reading
from nncusum_stream.formats.records import rows_in
from nncusum_stream.formats.selection import Fields, Where, find, key_from
from nncusum_stream.limits import MOST_FEATURES
from nncusum_stream.tabular import labels
from nncusum_stream.tabular.cells import LONGEST_NAME, RecordError, storable, to_cell
from nncusum_stream.tabular.labels import TIME
from nncusum_stream.tabular.rows import MOST_VALUES, FlatRows, Row, flattened

LONGEST_SERIES = 2048  # characters, with its labels
_MOST_NAME_BYTES = 100_000_000  # in one record, whose readings each repeat their labels
_MOST_CACHED = 64  # values and labels of a sample. By judgement, against the cache's memory
_UUID = re.compile(r"[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}", re.I)


@dataclass
class ExtractedRows:
    """By key, which is None where there is none or streams are not by key."""

    rows: list[tuple[str | None, Row]] = field(default_factory=list)
    readings: dict[str | None, list[Reading]] = field(default_factory=dict)
    passed_over: int = 0  # rows and samples, by `where`
    is_recognised: bool = False  # as a producer's own format


@dataclass(frozen=True)
class RowExtractor:
    keyed: bool = False
    key_fields: Sequence[str] = ()
    narrow: Narrow | None = None
    columns: Sequence[str] = ()
    where: Where = field(default_factory=lambda: Where({}, {}))
    roots: frozenset[str] = frozenset()
    """The first parts of the paths that a user names. A format that has one is read by path."""
    literal: bool = False
    """Whether all JSON is read by its paths, with no producer recognised."""

    @property
    def is_plain(self) -> bool:
        """Whether a flat record is just one row."""
        return not (self.narrow or self.where)

    def plain_key(self, parsed: Any, record_key: str | None) -> str | None:
        """Of such a record, quickly. None leaves it to `shape`."""
        key = record_key
        if self.key_fields:
            row = parsed if type(parsed) is dict else {}
            key = key_from(
                {name: to_cell(row.get(name)) for name in self.key_fields}, self.key_fields
            )
        return key if key and len(key) <= LONGEST_NAME else None

    def shape(
        self, parsed: Any, record_key: str | None = None, is_row: bool = False
    ) -> ExtractedRows:
        """Raises `RecordError`. A table's row, as `is_row` says, may lack the fields named here."""
        shaped, beside = ExtractedRows(), {}
        if not self.literal and (envelope := connect.opened(parsed, self.roots)):
            parsed, shaped.is_recognised = envelope.content, True
            record_key = record_key and connect.plain_key(record_key)
            beside = flattened(envelope.about) if self.key_fields or self.where else {}
        elif not self.literal and (samples := recognised(parsed, self.roots)) is not None:
            parsed, shaped.is_recognised = samples, True
        if isinstance(parsed, Samples):
            wanted = parsed
            if self.where:
                wanted = Samples(each for each in parsed if self.where.holds(each.fields))
            shaped.passed_over = len(parsed) - len(wanted)
            self._add_samples(shaped, wanted, record_key)
        else:
            self._add_rows(shaped, self._rows(parsed, shaped, is_row), beside, record_key, is_row)
        return shaped

    def _rows(self, parsed: Any, shaped: ExtractedRows, is_row: bool) -> list[Row]:
        if isinstance(parsed, FlatRows):
            return parsed
        if isinstance(parsed, dict) and TIME in parsed:
            return [_row_of_readings(parsed)]
        try:
            return rows_in(parsed)
        except RecordError:
            if is_row or not self.where.wanted or _may_have(parsed, self.where.fields):
                raise
            shaped.passed_over += 1
            return []

    def _add_rows(
        self,
        shaped: ExtractedRows,
        rows: list[Row],
        beside: Fields,
        record_key: str | None,
        is_row: bool,
    ) -> None:
        samples = Samples()
        for row in rows:
            own: Fields = row if isinstance(row, dict) else {}
            fields = {**beside, **own} if beside else own
            if self.where and not (self.where.on(fields) if is_row else self.where).holds(fields):
                shaped.passed_over += 1
            elif self.narrow and (sample := self.narrow.sample(own, fields, self.key_fields)):
                samples.append(sample)
            else:
                key = key_from(fields, self.key_fields) if self.key_fields else record_key
                key = key or (record_key if is_row else None)
                shaped.rows.append((checked_key(key) if self.keyed else None, row))
        if samples:
            self._add_samples(shaped, samples, record_key)

    def _add_samples(self, shaped: ExtractedRows, samples: Samples, record_key: str | None) -> None:
        count = size = 0
        for sample in samples:
            key, others = self._source(sample, record_key)
            is_small = len(sample.values) + len(others) <= _MOST_CACHED
            naming = _cached_names if is_small else _series_names
            names, length = naming(tuple(sample.values), tuple(others.items()))
            count, size = count + len(names), size + len(names) * length
            if size > _MOST_NAME_BYTES:
                raise RecordError("limit", f"{sample.name:.60} has too much text in its labels")
            if count > MOST_VALUES:
                raise RecordError("limit", f"more than {MOST_VALUES:,} values in one record")
            parts = zip(names, sample.values.values(), repeat(sample.time))
            shaped.readings.setdefault(key, []).extend(map(_as_reading, parts))
        for readings in shaped.readings.values() if count >= MOST_FEATURES else ():
            check_series(readings)

    def _source(
        self, sample: Sample, record_key: str | None
    ) -> tuple[str | None, Mapping[str, str]]:
        """A sample's key, and its labels but for those that the key stands for."""
        if not self.keyed:
            return None, sample.labels
        if self.key_fields:
            key = key_from(sample.fields, self.key_fields)
            used = {find(sample.labels, field) for field in self.key_fields}
            return checked_key(key), {n: v for n, v in sample.labels.items() if n not in used}
        key = record_key
        if not key or _is_arbitrary(key, sample):
            key = host_of(sample.labels) or key
        return checked_key(key), {n: v for n, v in sample.labels.items() if v != key}


def _series_names(
    metrics: tuple[str, ...], pairs: tuple[tuple[str, str], ...]
) -> tuple[list[str], int]:
    """Of a sample with these labels, and how much of each name those take."""
    suffix = labels.suffix(dict(pairs))
    if len(suffix) > LONGEST_SERIES or len(metrics) * len(suffix) > _MOST_NAME_BYTES:
        raise RecordError("limit", f"{''.join(metrics[:1]):.60} has too much text in its labels")
    for metric in metrics:
        if len(metric) > LONGEST_NAME or metric == TIME:
            raise RecordError("limit", f"a metric cannot have the name {metric:.60}")
    return [labels.escaped(metric) + suffix for metric in metrics], len(suffix)


_cached_names = lru_cache(2000)(_series_names)
_as_reading = partial(tuple.__new__, Reading)  # a third of the cost of calling the class


def checked_key(key: str | None) -> str | None:
    if key and len(key) > LONGEST_NAME:
        raise RecordError("key", f"the key is over {LONGEST_NAME} characters long")
    return key or None


def check_series(readings: Sequence[Reading]) -> None:
    if len({reading.name for reading in readings}) >= MOST_FEATURES:
        raise RecordError(
            "limit", f"{MOST_FEATURES:,} series or more in one stream: narrow them with --where"
        )


def _is_arbitrary(key: str, sample: Sample) -> bool:
    """Producers spread their records with a hash of the resource, or with a random UUID."""
    is_binary = "\\x" in key or not key.isprintable()
    return is_binary or bool(_UUID.fullmatch(key) and key not in sample.labels.values())


def _may_have(parsed: Any, fields: Sequence[str]) -> bool:
    """Whether a value that could not be flattened may yet be one that a filter asks for."""
    items = parsed if isinstance(parsed, list) else [parsed]
    roots = {field.partition(".")[0] for field in fields} | set(fields)
    return any(isinstance(item, dict) and not roots.isdisjoint(item) for item in items)


def _row_of_readings(parsed: dict[str, Any]) -> Row:
    """One that `send` has put together. Its names are longer than a field's may be."""
    if len(parsed) > MOST_FEATURES or max(map(len, parsed)) > LONGEST_SERIES + 2 * LONGEST_NAME:
        raise RecordError("limit", "a row of readings has too many series, or too long a name")
    return {storable(name): to_cell(value) for name, value in parsed.items()}
