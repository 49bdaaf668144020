"""This module parses JSON within the limits on one record."""

import json
from typing import Any

import msgspec

from nncusum_stream.limits import MAX_FEATURES
from nncusum_stream.tabular.cells import MAX_EXACT_INTEGER, MAX_NAME_LENGTH, RecordError
from nncusum_stream.tabular.rows import MAX_CONTAINERS, Row, check_count

_JSON = msgspec.json.Decoder()
_FLAT_NUMBERS = list[float] | dict[str, float]


def parse_json(text: bytes) -> Any:
    """Parse one JSON value, or several objects with a line each as an array of them."""
    if len(text) > MAX_CONTAINERS:  # count first: parsing takes fifty times the memory of the text
        check_count(text.count(b"[") + text.count(b"{"), MAX_CONTAINERS, "arrays and objects")
        check_count(text.count(b","))
    try:
        try:
            return _JSON.decode(text)
        except ValueError:
            return _parse_leniently(text)
    except RecursionError:
        raise RecordError("limit", "nested too deep") from None
    except ValueError as error:
        raise RecordError("syntax", f"not JSON: {error!s:.200}") from None


def _parse_leniently(text: bytes) -> Any:
    """Parse with the standard library, which also reads the NaN and Infinity that it writes."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data" or not text.startswith(b"{") or b"\n{" not in text:
            raise
    return [json.loads(line) for line in text.splitlines() if line.strip()]


def flat_numbers(parsed: Any) -> Row | None:
    """Return one flat row of numbers, or None for any other value.

    This is a fast path for `to_rows`, which takes 1.4 to 4.6 times as long on 100 numbers.
    """
    try:
        row: Any = msgspec.convert(parsed, _FLAT_NUMBERS)
    except (msgspec.ValidationError, OverflowError, UnicodeError):
        return None
    if not 0 < len(row) <= MAX_FEATURES:
        return None
    return row if type(row) is list or _needs_no_conversion(row) else None


def _needs_no_conversion(row: dict[str, float]) -> bool:
    """Return whether `to_rows` would keep every name and every number as it is."""
    are_exact = max(map(abs, row.values())) < MAX_EXACT_INTEGER
    return are_exact and max(map(len, row)) <= MAX_NAME_LENGTH and "".join(row).isascii()
