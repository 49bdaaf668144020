"""Moments as users give them on the command line."""

import math
import re
import time
from contextlib import suppress
from datetime import UTC, datetime

from nncusum_stream.tabular.durations import parse_seconds

_EARLIEST = 1e8  # seconds since 1970. A smaller number is surely meant as something else
_MILLISECONDS = 1e11  # and a larger one is in those


def parse_moment(text: str | None) -> int | None:
    """In milliseconds since 1970.

    >>> {parse_moment(t) for t in ("2026-03-01", "2026-03-01 01:00+01:00", "1772323200")}
    {1772323200000}
    """
    if text is None:
        return None
    with suppress(ValueError, OverflowError):
        return math.floor(1000 * _seconds(text.strip()))
    raise ValueError(
        f"{text!r:.40} is neither a time, such as 2026-03-01T12:00, nor one ago, as 2h"
    )


def _seconds(text: str) -> float:
    if text.lower() == "now":
        return time.time()
    if re.fullmatch(r"[\d.]+", text) and not re.fullmatch(r"\d{8}", text):
        if (number := float(text)) < _EARLIEST and number:
            raise ValueError
        return number / 1000 if number > _MILLISECONDS else number
    with suppress(ValueError):
        moment = datetime.fromisoformat(re.sub(" ?UTC$", "Z", text))
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return time.time() - parse_seconds(re.sub("^(now)?-| ago$", "", text))
