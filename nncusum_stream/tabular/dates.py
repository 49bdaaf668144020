"""Times as files and records write them, and the field that holds them."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from nncusum_stream.tabular.cells import Cell, fold, to_number
from nncusum_stream.tabular.times import EARLIEST, to_seconds

_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_WRITTEN = re.compile(
    rf"(?:[a-z]{{3}},? (?={_MONTH}|\d\d? {_MONTH}))?"  # the day of the week
    rf"(\d{{1,4}}|{_MONTH})[-/. ](\d\d?|{_MONTH})(?:[-/.]|,? )(\d{{1,4}})"
    r"(?:[,@t ]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?"
    r"(?: ?[a-z]{1,4})?(?: ?[-+][\d:]{1,5})?)?",
    re.I,
)
_CLOCK = re.compile(r"\d\d?:\d\d(?!\d)")
_VERSION = re.compile(r"\d+\.\d+\.\d+")
_TIME_NAME = re.compile(r"time|date|epoch|^_*ts($|_)|^t$|_at$|^last_(changed|updated)$")


class TimeField(NamedTuple):
    name: str
    day_first: bool  # in a date such as 03/04/2025


def seconds_in(cell: Any, day_first: bool = False) -> float:
    """Since 1970, or since whatever start a small number counts from. NaN if it is no time.

    >>> seconds_in("3/4/2025 1:00 PM") == seconds_in("04.03.25 13:00", day_first=True)
    True
    """
    if (seconds := to_seconds(cell)) is None and isinstance(cell, str):
        # Java adds the name of the zone, as in 10:00+01:00[Europe/Paris].
        seconds = _written(cell, day_first) or to_seconds(cell.partition("[")[0] or cell)
    return np.nan if seconds is None else seconds


def time_of_day(cell: Any) -> float:
    """In seconds since midnight, of text such as "10:15". NaN for anything else."""
    seconds = _written(f"1970-01-01 {cell}", False) if isinstance(cell, str) else None
    return np.nan if seconds is None else seconds


def moment(cell: Any, day_first: bool = False) -> float:
    """As `seconds_in`, but NaN unless it counts from 1970."""
    seconds = seconds_in(cell, day_first)
    return seconds if seconds > EARLIEST else np.nan


def looks_like_time(field: str, cell: Cell) -> bool:
    """Of text. Three numbers with dots are a version, unless a name or a whole year says not.

    >>> [looks_like_time("at", text) for text in ("10:15", "1.2.3", "2.10.14", "02.10.2014")]
    [True, False, False, True]
    """
    if not isinstance(cell, str) or re.search("version|build|firmware|release", fold(field)):
        return False
    text = cell.strip()
    if _VERSION.fullmatch(text) and not (is_named_time(field) or re.search(r"\.20\d\d$", text)):
        return False
    if _CLOCK.match(text):
        return True
    return to_number(text) is None and any(moment(text, first) > 0 for first in (False, True))


def is_named_time(field: str) -> bool:
    return bool(_TIME_NAME.search(fold(field)))


def is_since_1970(number: float) -> bool:
    """From the year 2001 to 2049, in seconds or any thousandth of those."""
    return any(1e9 * unit < number < 2.5e9 * unit for unit in (1, 1e3, 1e6, 1e9))


def choose_time(columns: Mapping[str, Sequence[Cell]]) -> TimeField | None:
    """Among fields that are no measurements, the one that best says when each row was taken."""
    best, highest = None, (False, False, False, 0)
    for name, cells in columns.items():
        present = [cell for cell in cells if cell is not None and cell == cell]
        if not present:
            continue
        is_said = is_named_time(name) or looks_like_time(name, present[0])
        is_unix = is_since_1970(to_number(present[0]) or 0) and not fold(name).endswith("id")
        if is_said or is_unix:
            field, distinct = TimeField(name, _is_day_first(present)), len(set(present))
            is_dated = any(moment(cell, field.day_first) > 0 for cell in present[:20])
            rank = distinct > 1, is_dated, is_said, distinct.bit_length()
            if rank > highest:
                best, highest = field, rank
    return best


def _is_day_first(cells: Sequence[Cell]) -> bool:
    """By which order reads more of them, and then by which keeps them closer together."""
    if to_seconds(cells[0]) is not None:
        return False
    sample = [*cells[:: max(len(cells) // 200, 1)], cells[-1]]

    def faults(day_first: bool) -> tuple[int, float]:
        seconds = np.array([seconds_in(cell, day_first) for cell in sample])
        read = seconds[~np.isnan(seconds)]
        return len(seconds) - len(read), float(np.ptp(read)) if len(read) else 0

    is_american = "/" in str(cells[0]) and str(cells[0]).strip().lower().endswith("m")
    return min((not is_american, is_american), key=faults)


def _written(text: str, day_first: bool) -> float | None:
    """A zone is passed over: a cycle follows the clock on the wall."""
    if not (found := _WRITTEN.fullmatch(text.strip())):
        return None
    first, second, third, hour, minute, seconds, half = found.groups()
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif second.isalpha() or (day_first and first.isdigit()):
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    hours = int(hour or 0) % 12 + 12 * (half.lower() == "pm") if half else int(hour or 0)
    try:
        start = datetime(
            {2: 2000, 4: 0}[len(year)] + int(year),
            int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1,
            *(int(day), hours, int(minute or 0)),
            tzinfo=UTC,
        )
    except (KeyError, ValueError):
        return None
    return start.timestamp() + float((seconds or "0").replace(",", "."))
