"""Unwrap Kafka Connect's `{"schema": ..., "payload": ...}` and Debezium's change events.

The observation is the payload, or the row as it is `after` a change. Decimals and times travel as
bytes and integers, and are converted according to the schema.
"""

import base64
from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from nncusum_stream.formats.json_text import parse_json
from nncusum_stream.formats.selection import key_from
from nncusum_stream.tabular.cells import RecordError, as_text
from nncusum_stream.tabular.durations import DAY
from nncusum_stream.tabular.rows import MAX_DEPTH, FlatRows, flattened

ROOTS = frozenset({"payload", "schema", "after", "before"})

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"
_MAX_DECIMAL_LENGTH = 600  # characters of base64, for PostgreSQL's 1,000 digits
_UNITS_PER_SECOND = {
    "org.apache.kafka.connect.data.Timestamp": 1e3,
    "org.apache.kafka.connect.data.Date": 1 / DAY,
    "io.debezium.time.Date": 1 / DAY,
    "io.debezium.time.Timestamp": 1e3,
    "io.debezium.time.MicroTimestamp": 1e6,
    "io.debezium.time.NanoTimestamp": 1e9,
}
_OPERATIONS_WITHOUT_ROW = "d", "t", "m"  # a delete, a truncation, a message
_SOURCE_FIELDS = "connector", "ts_ms"
_OPERATIONS = "c", "u", "r", *_OPERATIONS_WITHOUT_ROW


class Envelope(NamedTuple):
    content: Any
    metadata: dict[str, Any]  # what else a key or a filter may name, such as `source.table`


def open_envelope(parsed: Any, roots: Collection[str]) -> Envelope | None:
    """Return what an envelope holds, or None if the value is not one.

    If the `roots` of the user's paths name a part of the envelope, its structure is kept.
    """
    if not isinstance(parsed, dict):
        return None
    has_schema = _has_schema(parsed)
    if not (has_schema or _is_change_event(parsed)):
        return None
    payload = _convert(parsed["payload"], parsed["schema"], 1) if has_schema else parsed
    envelope = _open_payload(payload)
    if envelope is None:
        return Envelope(FlatRows(), {})
    if ROOTS.isdisjoint(roots):
        return envelope
    return Envelope({"payload": payload} if has_schema else payload, {})


def _open_payload(payload: Any) -> Envelope | None:
    """Return a payload's row and metadata, or None if it has no row, as after a delete."""
    content = payload
    metadata = {}
    if _is_change_event(payload):
        content = None if payload["op"] in _OPERATIONS_WITHOUT_ROW else payload.get("after")
        metadata = {name: payload.get(name) for name in ("op", "source")}
    if isinstance(content, str):  # a document of MongoDB, or from a source that does not parse
        content = parse_json(content.encode(errors="replace"))
    is_deleted = isinstance(content, dict) and content.get("__deleted") in ("true", True)
    return None if content is None or is_deleted else Envelope(content, metadata)


def plain_key(key: str) -> str:
    """Return the values in a record's key, which Connect writes as JSON too.

    >>> plain_key('{"schema": {"type": "struct"}, "payload": {"site": "north", "line": 2}}')
    'north/2'
    """
    try:
        parsed = parse_json(key.encode()) if key[:1] in '{"' else key
        if isinstance(parsed, dict) and _has_schema(parsed):
            parsed = parsed["payload"]
        fields = flattened(parsed if isinstance(parsed, dict) else {"key": parsed})
    except RecordError:
        return key
    return key_from(fields, [name for name, cell in fields.items() if as_text(cell)]) or key


def _has_schema(parsed: dict[str, Any]) -> bool:
    if len(parsed) != 2 or "payload" not in parsed or "schema" not in parsed:
        return False
    return parsed["schema"] is None or (
        isinstance(parsed["schema"], dict) and "type" in parsed["schema"]
    )


def _is_change_event(value: Any) -> bool:
    if not isinstance(value, dict) or value.get("op") not in _OPERATIONS:
        return False
    source = value.get("source")
    has_source = isinstance(source, dict) and not source.keys().isdisjoint(_SOURCE_FIELDS)
    rows = [value[name] for name in ("before", "after") if name in value]
    are_rows = all(row is None or isinstance(row, dict) or str(row)[:1] == "{" for row in rows)
    return are_rows and (has_source or len(rows) == 2 or isinstance(value.get("after"), dict))


def _convert(value: Any, schema: Any, depth: int) -> Any:
    """Return the value with each of Connect's logical types converted to a number or ISO time."""
    if value is None or not isinstance(schema, dict) or depth > MAX_DEPTH:
        return value
    name = str(schema.get("name"))
    match value:
        case str() if name == _DECIMAL:
            options = schema.get("parameters")
            return _decimal(value, options.get("scale") if isinstance(options, dict) else None)
        case dict() if name == _VARIABLE_DECIMAL:
            return _decimal(value.get("value"), value.get("scale"))
        case int() if name in _UNITS_PER_SECOND:
            return _iso_time(value, _UNITS_PER_SECOND[name])
        case list():
            return [_convert(item, schema.get("items"), depth + 1) for item in value]
        case dict():
            return _convert_fields(value, schema, depth + 1)
    return value


def _convert_fields(value: dict[str, Any], schema: dict[str, Any], depth: int) -> dict[str, Any]:
    """Convert a struct, whose schema has `fields`, or a map, whose schema has `values`."""
    fields = schema["fields"] if isinstance(schema.get("fields"), list) else []
    schemas = {str(field.get("field")): field for field in fields if isinstance(field, dict)}
    default = schema.get("values")
    return {name: _convert(item, schemas.get(name, default), depth) for name, item in value.items()}


def _decimal(text: Any, scale: Any) -> float:
    """Decode a decimal, whose digits are a big-endian integer in two's complement, in base64."""
    try:
        if len(text) > _MAX_DECIMAL_LENGTH:
            raise ValueError
        digits = int.from_bytes(base64.b64decode(text, validate=True), signed=True)
        return float(Decimal(f"{digits}e{-int(scale)}"))
    except (TypeError, ValueError, ArithmeticError):
        raise RecordError(
            "value", f"{text!r:.40} is not a decimal of scale {scale!r:.20}"
        ) from None


def _iso_time(count: int, per_second: float) -> str | None:
    try:
        return (datetime.fromtimestamp(0, UTC) + timedelta(seconds=count / per_second)).isoformat()
    except OverflowError:  # as PostgreSQL's infinity
        return None
