"""This module parses the budget of alarms that `--max-alarms` takes."""

import re
from contextlib import suppress

from nncusum_stream.tabular.durations import WEEK, parse_seconds

_RATE = re.compile(r"(\d+(?:\.\d+)?) ?(?:/|per |an? ) ?(\d+(?:\.\d+)?)? ?([a-z]+)")


def parse_per_week(rate: object) -> float | None:
    """Return a rate as a number per week.

    >>> parse_per_week("4/week"), parse_per_week("1 per day"), parse_per_week("3/14d")
    (4.0, 7.0, 1.5)
    """
    if rate is None:
        return None
    if match := _RATE.fullmatch(str(rate).strip().lower()):
        with suppress(ValueError, ZeroDivisionError):
            return float(match[1]) * WEEK / parse_seconds(f"{match[2] or 1}{match[3]}")
    raise ValueError(f"{rate!r:.40} is not a number per period, such as 4/week or 1/day")
