"""Parsing JSON within the limits on one record."""

import json
from typing import Any

import msgspec

from nncusum_stream.limits import MOST_FEATURES
from nncusum_stream.tabular.cells import EXACT, LONGEST_NAME, RecordError
from nncusum_stream.tabular.rows import MOST_CONTAINERS, MOST_VALUES, Row

_JSON = msgspec.json.Decoder()
_PLAIN = list[float] | dict[str, float]


def parse_json(text: bytes) -> Any:
    """Objects on a line each are given as an array of them."""
    _check_size(text)
    try:
        try:
            return _JSON.decode(text)
        except ValueError:
            return _leniently(text)
    except RecursionError:
        raise RecordError("limit", "nested too deep") from None
    except ValueError as error:
        raise RecordError("syntax", f"not JSON: {error!s:.200}") from None


def _leniently(text: bytes) -> Any:
    """The standard library also reads the NaN and Infinity that it writes."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data" or not text.startswith(b"{") or b"\n{" not in text:
            raise
    return [json.loads(line) for line in text.splitlines() if line.strip()]


def _check_size(text: bytes) -> None:
    """Counted before parsing, which takes fifty times the memory of the text."""
    if len(text) > MOST_CONTAINERS:
        if text.count(b"[") + text.count(b"{") > MOST_CONTAINERS:
            raise RecordError("limit", f"more than {MOST_CONTAINERS:,} arrays and objects")
        if text.count(b",") > MOST_VALUES:
            raise RecordError("limit", f"more than {MOST_VALUES:,} values in one record")


def plain_numbers(parsed: Any) -> Row | None:
    """Quickly, as `to_rows` would give it, if it is one flat row of numbers."""
    try:
        row: Any = msgspec.convert(parsed, _PLAIN)
    except (msgspec.ValidationError, OverflowError, UnicodeError):
        return None
    fits = 0 < len(row) <= MOST_FEATURES and (type(row) is list or _is_plain_object(row))
    return row if fits else None


def _is_plain_object(row: dict[str, float]) -> bool:
    is_small = max(map(abs, row.values())) < EXACT and max(map(len, row)) <= LONGEST_NAME
    return is_small and "".join(row).isascii()
