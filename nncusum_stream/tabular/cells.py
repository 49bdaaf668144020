"""One value of a record, a file or a frame."""

from typing import Any

import numpy as np

LONGEST_NAME = 256
EXACT = 1 << 53  # a float holds every whole number below this

Cell = float | str | None

NO_LABEL = frozenset({"", "na", "n/a", "#n/a", "nan", "null"})
NO_NUMBER = NO_LABEL | {"n.a.", "#na", "<na>", "-nan", "none", "nil", "missing", "\\n"}
NO_NUMBER |= {"-", "--", "?", "."}
"""Spellings of a missing value. A category may well be called "none" or "missing"."""

PLACEHOLDERS = frozenset({"unavailable", "unknown", "undefined", "no data"})
PLACEHOLDERS |= {"#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?"}
"""What programs write in place of a number that they lack. Among words, each is just a word."""

_TRUTH = {"true": 1.0, "false": 0.0}


class RecordError(ValueError):
    """A record that cannot be used. `cause` is one of a few fixed words, for counting."""

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(message)
        self.cause = cause


def fold(name: str) -> str:
    return name.strip().casefold()


def to_number(cell: Any) -> float | None:
    """NaN for a missing value, and None for anything that is not a number.

    An apostrophe in front keeps a spreadsheet from taking a sign for a formula:

    >>> to_number("'-1.2"), to_number("unavailable"), to_number("12 kW")
    (-1.2, nan, None)
    """
    if cell is None:
        return np.nan
    if isinstance(cell, str):
        cell = cell.strip().lower().removeprefix("'")
        if cell in NO_NUMBER or cell in PLACEHOLDERS:
            return np.nan
        if cell in _TRUTH or "_" in cell:
            return _TRUTH.get(cell)
    try:
        return float(cell)
    except OverflowError:
        return np.inf if cell > 0 else -np.inf
    except (TypeError, ValueError):
        return None


def to_cell(value: Any) -> Cell:
    """Of any value but a container."""
    if value is None or type(value) is float:
        return value
    if isinstance(value, int) and abs(value) >= EXACT:
        return str(value)[: LONGEST_NAME + 1]  # an id, which a float would round
    if isinstance(value, str) or (number := to_number(value)) is None:
        return storable(str(value)[: LONGEST_NAME + 1])
    return number


def as_text(cell: Cell) -> str | None:
    """As in a key or a label. None if it is empty."""
    return (f"{cell:.17g}" if isinstance(cell, float) else cell) or None


def is_placeholder(cell: Cell) -> bool:
    return isinstance(cell, str) and fold(cell) in PLACEHOLDERS


def storable(text: str) -> str:
    """JSON may hold half a surrogate pair, which cannot be stored or printed."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
