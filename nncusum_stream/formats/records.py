"""Kafka records as rows."""

import json
import struct
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import msgspec

from nncusum_stream.detection.limits import MOST_FEATURES
from nncusum_stream.formats.rows import (
    EXACT,
    LONGEST_NAME,
    MOST_BYTES,
    MOST_CONTAINERS,
    MOST_VALUES,
    RecordError,
    Row,
    to_rows,
)

_JSON = msgspec.json.Decoder()
_PLAIN = list[float] | dict[str, float]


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
    ) -> None:
        """`framed` reads a Schema Registry's framing. `features` replaces all decoding."""
        self._encoding, self._framed, self._features = encoding, framed, features
        self.custom = features is not None

    def rows(self, record: Record) -> list[Row]:
        """No rows for a tombstone. Raises `RecordError`, or `UnavailableError`."""
        if record.value is None:
            return []
        if self._features is None:
            return rows_in(self.parse(record.value))
        _check_length(record.value)
        try:
            made = self._features(record)
            return [] if made is None else to_rows(made)
        except RecordError:
            raise
        except Exception as error:  # the user's code may raise anything
            raise RecordError("features", f"the features function raised {error!r:.200}") from error

    def parse(self, value: bytes) -> Any:
        """A record's value as Python's lists and dictionaries, for `rows_in` or a `Packer`."""
        _check_length(value)
        if self._encoding == "float32":
            if not value or len(value) % 4:
                raise RecordError("syntax", f"{len(value)} bytes are not whole float32 values")
            return struct.unpack_from(f"<{min(len(value) // 4, MOST_FEATURES + 1)}f", value)
        if value[:1] == b"\0" and len(value) > 5:
            if not self._framed:
                raise RecordError("syntax", "not JSON; if it is Avro, set --schema-registry")
            return self._framed(value)
        return parse_json(value)


def json_rows(text: bytes) -> list[Row]:
    return rows_in(parse_json(text))


def rows_in(parsed: Any) -> list[Row]:
    """As `to_rows`, but quick for one row of plain numbers."""
    try:
        row: Any = msgspec.convert(parsed, _PLAIN)
    except (msgspec.ValidationError, OverflowError):
        return to_rows(parsed)
    if 0 < len(row) <= MOST_FEATURES and (type(row) is list or _plain_object(row)):
        return [row]
    return to_rows(parsed)


def _check_length(value: bytes) -> None:
    if len(value) > MOST_BYTES:
        raise RecordError("limit", f"{len(value):,} bytes; the limit is {MOST_BYTES:,}")


def _check_size(text: bytes) -> None:
    """Counted before parsing, which takes fifty times the memory of the text."""
    if len(text) > MOST_CONTAINERS:
        if text.count(b"[") + text.count(b"{") > MOST_CONTAINERS:
            raise RecordError("limit", f"more than {MOST_CONTAINERS:,} arrays and objects")
        if text.count(b",") > MOST_VALUES:
            raise RecordError("limit", f"more than {MOST_VALUES:,} values in one record")


def _plain_object(row: dict[str, float]) -> bool:
    return max(map(abs, row.values())) < EXACT and max(map(len, row)) <= LONGEST_NAME


def parse_json(text: bytes) -> Any:
    _check_size(text)
    try:
        try:
            return _JSON.decode(text)
        except ValueError:  # the standard library also reads the NaN and Infinity that it writes
            return json.loads(text)
    except RecursionError:
        raise RecordError("limit", "nested too deep") from None
    except ValueError as error:
        raise RecordError("syntax", f"not JSON: {error!s:.200}") from None
