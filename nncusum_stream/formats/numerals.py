"""This module parses one cell of delimited text, whose decimal mark is a point or a comma."""

import math
import re

from nncusum_stream.tabular import units
from nncusum_stream.tabular.cells import Cell, is_placeholder, to_number, with_leading_minus

_WITH_THOUSANDS = {  # by decimal mark
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '\u00a0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '\u00a0\u202f]\d{3})+(,\d*)?"),
}
_WITH_UNIT = re.compile(r"('?[-+\u2212]?[$€£¥]?)(-?\d[\d.,]*+)(\D.{0,20})?")


def parse_cell(text: str, decimal: str) -> Cell:
    """Return a number, None if it is missing, or else text. A number with a unit stays text."""
    number = parse_number(text, decimal)
    if number is None:
        return _normalise_quantity(text, decimal) or text
    if math.isnan(number):
        return text if is_placeholder(text) else None
    return number


def parse_number(text: str, decimal: str) -> float | None:
    """Return the number, NaN for a missing value, or None for other text."""
    plain = with_leading_minus(text.replace("\u2212", "-").removeprefix("'"))
    if decimal == "," or "," in plain or not plain.isascii() or " " in plain or "'" in plain:
        if _WITH_THOUSANDS[decimal].fullmatch(plain):
            plain = re.sub(rf"[^-+\d{decimal}]", "", plain)
        elif decimal == "," and "." in plain and plain != ".":
            return None
        plain = plain.replace(decimal, ".")
    return to_number(plain)


def is_number(text: str) -> bool:
    """Return whether the text is a bare number, with either decimal mark."""
    return any(isinstance(parse_cell(text, mark), float) for mark in ".,")


def is_quantity(text: str) -> bool:
    """Return whether the text is a number, with or without a unit."""
    return bool(valid_marks(text))


def valid_marks(text: str) -> list[str]:
    """Return the decimal marks under which the text is a number, with or without a unit."""

    def is_valid(mark: str) -> bool:
        number = parse_number(text, mark)
        return bool(_normalise_quantity(text, mark)) if number is None else not math.isnan(number)

    return list(filter(is_valid, ".,"))


def _normalise_quantity(text: str, decimal: str) -> str | None:
    """Rewrite a number that has a unit with a decimal point. Return None for other text.

    >>> [_normalise_quantity(*pair) for pair in [("1.234,5 kW", ","), ("1,5 kW", "."), ("4G", ".")]]
    ['1234.5 kW', None, '4G']
    """
    if not (match := _WITH_UNIT.fullmatch(with_leading_minus(text))):
        return None
    prefix, digits, unit = match.groups("")
    if (number := parse_number(digits, decimal)) is None:
        return None
    if "," in digits or (decimal == "," and "." in digits):
        digits = repr(number)
    quantity = prefix + digits + unit
    return quantity if units.parse(quantity) else None
