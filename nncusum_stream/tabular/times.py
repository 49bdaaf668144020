"""This module converts numbers, ISO 8601 text and date objects to seconds since 1970."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from nncusum_stream.tabular.table import Array

MIN_UNIX_TIME = 1e8
"""The year 1973. By judgement, a smaller number of seconds counts from some other origin."""

MAX_UNIX_TIME = 1000 * MIN_UNIX_TIME
"""The year 5138. A larger number is in milliseconds, microseconds or nanoseconds."""

# The steps back in time that show a table to be newest first. By judgement. Some steps may go
# forward, since an export may list its sources one after another.
_MIN_BACKWARD_STEPS = 5
_MIN_BACKWARD_SHARE = 0.8

# YYYYMMDD, with or without hhmm[ss]. YYYYMMDDhh is left out: it is also a Unix time in the 2030s.
_COMPACT_DATE = re.compile(r"((?:19|20)\d{6})(\d{4}|\d{6})?")


def as_times(times: Any, count: int) -> Array:
    """Return a caller's `times` argument as (count,) seconds, with NaN where a row has none."""
    if getattr(getattr(times, "dt", times), "tz", None) is not None:  # pandas, with a zone
        times = getattr(times, "dt", times).tz_convert(None)
    values = np.atleast_1d(times)
    if values.shape != (count,):
        raise ValueError(f"times has the shape {values.shape}, and there are {count} rows")
    if values.dtype.kind == "M":
        micros = values.astype("datetime64[us]").astype(np.int64)
        return np.where(np.isnat(values), np.nan, micros / 1e6)
    if values.dtype.kind in "fiu":
        seconds = np.where(np.isfinite(values), values, np.nan)
        for _unit in ("milli", "micro", "nano"):
            seconds = np.where(np.abs(seconds) > MAX_UNIX_TIME, seconds / 1000, seconds)
        return np.where(np.abs(seconds) > MAX_UNIX_TIME, np.nan, seconds)
    if values.dtype.kind == "U":  # numpy has turned any NaN or number among them into text
        values = np.atleast_1d(np.array(times, object))
    converted = [to_seconds(value) for value in values.tolist()]
    if None in converted:
        row = converted.index(None)
        raise ValueError(f"time {row}: {values.tolist()[row]!r:.40} is not a time")
    return np.array(converted, float)


def is_newest_first(seconds: Array) -> bool:
    steps = np.diff(seconds[np.isfinite(seconds)])
    backward = int(np.sum(steps < 0))
    moves = int(np.count_nonzero(steps))
    return backward >= _MIN_BACKWARD_STEPS and backward > _MIN_BACKWARD_SHARE * moves


def to_seconds(time: Any) -> float | None:
    """Return a time in seconds: NaN if it is missing, and None if the value is not a time.

    A time with no zone is in UTC. A number is always a count of seconds, or of a finer unit.

    >>> to_seconds("2025-03-03 01:00"), to_seconds(1_740_963_600_000), to_seconds("noon")
    (1740963600.0, 1740963600.0, None)
    """
    try:
        if isinstance(time, str):
            return _from_text(time.strip())
        if time is None or type(time).__name__ == "NAType" or time != time:  # pandas has NA
            return np.nan
        if isinstance(time, np.datetime64):
            return float(as_times(time, 1)[0])
        if isinstance(time, datetime):
            return _from_datetime(time)
        if isinstance(time, date):
            return datetime(time.year, time.month, time.day, tzinfo=UTC).timestamp()
        return _from_number(float(time))
    except (TypeError, ValueError, OverflowError):
        return None


def parse_compact_date(digits: str) -> float | None:
    """Return the Unix time of a date that is written as digits alone, or else None.

    >>> parse_compact_date("20250303"), parse_compact_date("20250399")
    (1740960000.0, None)
    """
    if match := _COMPACT_DATE.fullmatch(digits):
        with suppress(ValueError):
            return _from_datetime(datetime.fromisoformat(f"{match[1]}T{match[2] or '00'}"))
    return None


def _from_text(text: str) -> float:
    if not text:
        return np.nan
    if text.replace(".", "", 1).isdigit():
        seconds = parse_compact_date(text)
        return _from_number(float(text)) if seconds is None else seconds
    text = text.partition("[")[0]  # Java adds the zone's name, as in 10:00+01:00[Europe/Paris]
    text = text.replace("/", "-").removesuffix("UTC").rstrip()
    return _from_datetime(datetime.fromisoformat(text))


def _from_datetime(time: datetime) -> float:
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


def _from_number(number: float) -> float:
    for _unit in ("seconds", "milli", "micro", "nano"):
        if abs(number) <= MAX_UNIX_TIME:
            return number
        number /= 1000
    return np.nan
