"""One cell of delimited text, with either decimal mark."""

import re

from nncusum_stream.tabular import units
from nncusum_stream.tabular.cells import Cell, is_placeholder, to_number

_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '\u00a0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '\u00a0\u202f]\d{3})+(,\d*)?"),
}
_WITH_UNIT = re.compile(r"('?[-+\u2212]?[$€£¥]?)(-?\d[\d.,]*+)(\D.{0,20})?")


def cell_of(text: str, decimal: str) -> Cell:
    """A number, None if missing, or else text. A number with a unit is text with a point."""
    number = number_in(text, decimal)
    if number is None:
        return quantity_in(text, decimal) or text
    if number != number:
        return text if is_placeholder(text) else None
    return number


def number_in(text: str, decimal: str) -> float | None:
    plain = text.replace("\u2212", "-").removeprefix("'")
    if decimal == "," or "," in plain or not plain.isascii() or " " in plain or "'" in plain:
        if _GROUPED[decimal].fullmatch(plain):
            plain = re.sub(rf"[^-+\d{decimal}]", "", plain)
        elif decimal == "," and "." in plain and plain != ".":
            return None
        plain = plain.replace(decimal, ".")
    return to_number(plain)


def quantity_in(text: str, decimal: str) -> str | None:
    """
    >>> quantity_in("1.234,5 kW", ","), quantity_in("1,5 kW", "."), quantity_in("4G", ".")
    ('1234.5 kW', None, '4G')
    """
    if not (found := _WITH_UNIT.fullmatch(text)):
        return None
    if (number := number_in(found[2], decimal)) is None:
        return None
    digits = repr(number) if "," in found[2] or (decimal == "," and "." in found[2]) else found[2]
    quantity = f"{found[1]}{digits}{found[3] or ''}"
    return quantity if units.parse(quantity) else None
