"""Decoding a Kafka record's value."""

import struct
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from nncusum_stream.formats.json_text import parse_json, plain_numbers
from nncusum_stream.formats.producers import csv_lines, influx, otlp
from nncusum_stream.limits import MOST_FEATURES
from nncusum_stream.tabular.cells import RecordError
from nncusum_stream.tabular.rows import MOST_BYTES, FlatRows, Row, to_rows

ROW_HEADER = "nncusum.row"
"""On a record that `send` made from a table, or put together from readings."""

UNREADABLE_HEADER = "nncusum.unreadable"
"""On a record that stands for a whole batch, and says what is wrong with that."""

_SCHEMA_HEADER = "__value_schema_id"  # holds what would otherwise begin a registry's value


class Record(Protocol):
    """What is read of a consumer's record."""

    topic: str
    partition: int
    offset: int
    timestamp: int  # in milliseconds
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]]


class UnavailableError(Exception):
    """Something needed for decoding is out of reach. The record is good and must be tried again."""


class Decoder:
    def __init__(
        self,
        encoding: str = "json",
        framed: Callable[[bytes], Any] | None = None,
        features: Callable[[Record], Any] | None = None,
        columns: Sequence[str] = (),
    ) -> None:
        """`framed` reads a Schema Registry's framing. `features` replaces all decoding."""
        self._encoding, self._framed, self._features = encoding, framed, features
        self._columns = columns

    def decode(self, record: Record) -> Any:
        """As Python's lists and dictionaries, or as `FlatRows` or `Samples`.

        A tombstone has no rows. Raises `RecordError`, or `UnavailableError`.
        """
        if (value := record.value) is None:
            return FlatRows()
        headers = dict(record.headers) if record.headers else None
        if headers and (fault := headers.get(UNREADABLE_HEADER)):
            raise RecordError("limit", fault[:200].decode(errors="replace"))
        if len(value) > MOST_BYTES:
            raise RecordError("limit", f"{len(value):,} bytes; the limit is {MOST_BYTES:,}")
        if self._features:
            return _made_by(self._features, record)
        if self._encoding == "float32":
            if not value or len(value) % 4:
                raise RecordError("syntax", f"{len(value)} bytes are not whole float32 values")
            return struct.unpack_from(f"<{min(len(value) // 4, MOST_FEATURES + 1)}f", value)
        if headers and self._framed and (schema := headers.get(_SCHEMA_HEADER)):
            return self._framed(schema + value)
        if value[:1] not in b"{[":
            return self._other(value)
        try:
            return parse_json(value)
        except RecordError as error:
            if not (self._columns and error.cause == "syntax"):
                raise
        return FlatRows(csv_lines.rows(value, self._columns))

    def _other(self, value: bytes) -> Any:
        if value[0] in (0, 1) and len(value) > 5:
            if not self._framed:
                raise RecordError("syntax", "not JSON; for Avro or Protobuf, set --schema-registry")
            return self._framed(value)
        if self._columns:
            return FlatRows(csv_lines.rows(value, self._columns))
        if lone := influx.lone_sample(value):
            return lone
        if influx.is_line_protocol(value):
            return influx.samples(value)
        try:
            return parse_json(value)
        except RecordError as error:
            if otlp.may_be_protobuf(value):
                return otlp.protobuf_samples(value)
            if error.cause == "syntax" and csv_lines.may_be_csv(value):
                raise RecordError("syntax", "not JSON; if it is CSV, set --columns") from None
            raise


def record_key(record: Record) -> str | None:
    return None if record.key is None else record.key[:4096].decode(errors="backslashreplace")


def is_sent_row(record: Record) -> bool:
    return any(name == ROW_HEADER for name, _ in record.headers or ())


def rows_in(parsed: Any) -> list[Row]:
    """As `to_rows`, but quick for one row of plain numbers."""
    return [row] if (row := plain_numbers(parsed)) else to_rows(parsed)


def _made_by(features: Callable[[Record], Any], record: Record) -> FlatRows:
    try:
        made = features(record)
        return FlatRows([] if made is None else to_rows(made))
    except RecordError:
        raise
    except Exception as error:  # the user's code may raise anything
        raise RecordError("features", f"the features function raised {error!r:.200}") from error
