"""Whatever a caller passes as times, as seconds since 1970."""

from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from nncusum_stream.tabular.table import Array

EARLIEST = 1e8
"""In seconds, the year 1973. A smaller number in a file counts from some other start."""

_LATEST = 1e11
"""In seconds, the year 5138. A larger number is in milliseconds, or finer still."""

_FEWEST_STEPS, _MOSTLY = 5, 0.8  # by judgement: an export may be of several sources, one by one


def as_times(times: Any, count: int) -> Array:
    """One for each of `count` rows. NaN where a row has none."""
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
            seconds = np.where(np.abs(seconds) > _LATEST, seconds / 1000, seconds)
        return np.where(np.abs(seconds) > _LATEST, np.nan, seconds)
    found = [to_seconds(value) for value in values.tolist()]
    if None in found:
        place = found.index(None)
        raise ValueError(f"time {place}: {values.tolist()[place]!r:.40} is not a time")
    return np.array(found, float)


def is_newest_first(seconds: Array) -> bool:
    steps = np.diff(seconds[np.isfinite(seconds)])
    back = int(np.sum(steps < 0))
    return back >= _FEWEST_STEPS and back > _MOSTLY * int(np.count_nonzero(steps))


def to_seconds(time: Any) -> float | None:
    """NaN for a missing time, and None for anything that is no time. One with no zone is UTC.

    >>> to_seconds("2025-03-03 01:00"), to_seconds(1_740_963_600_000), to_seconds("noon")
    (1740963600.0, 1740963600.0, None)
    """
    try:
        if isinstance(time, str):
            text = time.strip()
            is_number = text.replace(".", "", 1).isdigit()
            time = float(text) if is_number else _from_text(text)
        if time is None or time != time:
            return np.nan
        if isinstance(time, np.datetime64):
            return float(as_times(time, 1)[0])
        if isinstance(time, datetime):
            return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
        if isinstance(time, date):
            return datetime(time.year, time.month, time.day, tzinfo=UTC).timestamp()
        seconds = float(time)
    except (TypeError, ValueError, OverflowError):
        return None
    for _unit in ("milli", "micro", "nano"):
        seconds = seconds / 1000 if abs(seconds) > _LATEST else seconds
    return seconds if abs(seconds) <= _LATEST else np.nan


def _from_text(text: str) -> datetime | None:
    return datetime.fromisoformat(text.replace("/", "-").removesuffix(" UTC")) if text else None
