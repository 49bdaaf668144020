"""Kafka Connect's `{"schema": ..., "payload": ...}`, and Debezium's change events.

The observation is the payload, or the row as it is `after` a change. Decimals and times, which
travel as bytes and integers, are read by their schema.
"""

import base64
from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from nncusum_stream.formats.json_text import parse_json
from nncusum_stream.formats.selection import key_from
from nncusum_stream.tabular.cells import RecordError, as_text
from nncusum_stream.tabular.rows import DEEPEST, FlatRows, flattened

ROOTS = frozenset({"payload", "schema", "after", "before"})

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"
_LONGEST_DECIMAL = 600  # characters of base64, for PostgreSQL's 1,000 digits
_PER_SECOND = {
    "org.apache.kafka.connect.data.Timestamp": 1e3,
    "org.apache.kafka.connect.data.Date": 1 / 86_400,
    "io.debezium.time.Date": 1 / 86_400,
    "io.debezium.time.Timestamp": 1e3,
    "io.debezium.time.MicroTimestamp": 1e6,
    "io.debezium.time.NanoTimestamp": 1e9,
}
_WITHOUT_ROW = "d", "t", "m"  # a delete, a truncation, a message
_IN_A_SOURCE = "connector", "ts_ms"
_OPERATIONS = "c", "u", "r", *_WITHOUT_ROW


class Envelope(NamedTuple):
    content: Any
    about: dict[str, Any]  # what else a key or a filter may name, such as `source.table`


def opened(parsed: Any, roots: Collection[str]) -> Envelope | None:
    """None if it is none. Where the user's paths have one of its `roots`, the paths stay."""
    if not isinstance(parsed, dict):
        return None
    if has_schema := _has_schema(parsed):
        payload = _logical(parsed["payload"], parsed["schema"], 1)
    elif not _is_change(payload := parsed):
        return None
    content, about = payload, {}
    if _is_change(payload):
        content = None if payload["op"] in _WITHOUT_ROW else payload.get("after")
        about = {name: payload.get(name) for name in ("op", "source")}
    if isinstance(content, str):  # a document of MongoDB, or a source that does not parse
        content = parse_json(content.encode(errors="replace"))
    if content is None or (
        isinstance(content, dict) and content.get("__deleted") in ("true", True)
    ):
        return Envelope(FlatRows(), {})
    if ROOTS.isdisjoint(roots):
        return Envelope(content, about)
    return Envelope({"payload": payload} if has_schema else payload, {})


def plain_key(key: str) -> str:
    """Connect writes a record's key as JSON too.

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


def _is_change(value: Any) -> bool:
    if not isinstance(value, dict) or value.get("op") not in _OPERATIONS:
        return False
    source = value.get("source")
    has_source = isinstance(source, dict) and not source.keys().isdisjoint(_IN_A_SOURCE)
    rows = [value[name] for name in ("before", "after") if name in value]
    are_rows = all(row is None or isinstance(row, dict) or str(row)[:1] == "{" for row in rows)
    return are_rows and (has_source or len(rows) == 2 or isinstance(value.get("after"), dict))


def _logical(value: Any, schema: Any, depth: int) -> Any:
    """The value, with each logical type as a number or an ISO time."""
    if value is None or not isinstance(schema, dict) or depth > DEEPEST:
        return value
    name, parameters = str(schema.get("name")), schema.get("parameters")
    if name == _DECIMAL and isinstance(value, str):
        return _decimal(value, parameters.get("scale") if isinstance(parameters, dict) else None)
    if name == _VARIABLE_DECIMAL and isinstance(value, dict):
        return _decimal(value.get("value"), value.get("scale"))
    if name in _PER_SECOND and isinstance(value, int):
        return _iso_time(value, _PER_SECOND[name])
    if isinstance(value, list):
        return [_logical(item, schema.get("items"), depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    fields = schema.get("fields")
    described = (f for f in fields if isinstance(f, dict)) if isinstance(fields, list) else ()
    schemas = {str(field.get("field")): field for field in described}
    return {
        field: _logical(item, schemas.get(field, schema.get("values")), depth + 1)
        for field, item in value.items()
    }


def _decimal(text: Any, scale: Any) -> float:
    """Its digits are a big-endian integer in two's complement, in base64."""
    try:
        if len(text) > _LONGEST_DECIMAL:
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
