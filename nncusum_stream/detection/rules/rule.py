"""This module defines `Rule`, which says what movements of some features are worth an alarm."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Literal

from nncusum_stream.detection.lifecycle.score import checked_alarm_at
from nncusum_stream.tabular.durations import parse_rows_or_seconds

_PERCENTAGE = re.compile(r"(\d+(?:\.\d+)?) ?%")


@dataclass(frozen=True, kw_only=True)
class Rule:
    """A Rule narrows what counts as a change. Of two that set the same thing, the later one holds.

    Attributes:
        features: A glob or a list of globs, such as `"lat*"`. By default, every feature.
        alarm_at: The score that raises a change of these features.
        ignore_below: Values below this, in the feature's own units, are ignored.
        ignore_above: Values above this are ignored.
        direction: Only movements in this direction count.
        min_change: Smaller distances from the expected value are ignored. It is in the feature's
            own units, or a percentage of the expected value, such as `"20%"`.
        min_duration: Briefer movements are ignored. It is a number of rows, or a length of time
            such as `"2h"`.
    """

    features: str | Sequence[str] = "*"
    alarm_at: float | None = None
    ignore_below: float | None = None
    ignore_above: float | None = None
    direction: Literal["up", "down", "both"] | None = None
    min_change: float | str | None = None
    min_duration: int | str | None = None

    def __post_init__(self) -> None:
        """Raise a `ValueError` that starts with the name of the attribute at fault."""
        object.__setattr__(self, "features", _globs(self.features))
        if self.alarm_at is not None:
            checked_alarm_at(_number("alarm_at", self.alarm_at))
        below, above = -math.inf, math.inf
        if self.ignore_below is not None:
            below = _number("ignore_below", self.ignore_below)
        if self.ignore_above is not None:
            above = _number("ignore_above", self.ignore_above)
        if below > above:
            raise ValueError("ignore_below is more than ignore_above, so every value is ignored")
        if self.direction not in (None, "up", "down", "both"):
            raise ValueError(f"direction is {self.direction!r}; it must be up, down or both")
        if self.min_change is not None:
            parse_min_change(self.min_change)
        if self.min_duration is not None:
            parse_rows_or_seconds("min_duration", self.min_duration)

    def matches(self, feature: str) -> bool:
        """Return whether it applies to a feature. `state` also stands for `state=on`."""
        names = feature, re.split("[={]", feature)[0]
        return any(n == glob or fnmatchcase(n, glob) for glob in self.features for n in names)


def parse_min_change(min_change: float | str) -> tuple[float, float]:
    """Return it as an amount and as a fraction of the expected value, of which one is 0.

    >>> parse_min_change(5), parse_min_change("20%")
    ((5.0, 0.0), (0.0, 0.2))
    """
    if isinstance(min_change, str) and (percentage := _PERCENTAGE.fullmatch(min_change.strip())):
        return 0.0, float(percentage[1]) / 100
    if isinstance(min_change, str) or _number("min_change", min_change) < 0:
        raise ValueError(f"min_change is {min_change!r}; it must be a number from 0, or like 20%")
    return float(min_change), 0.0


def _globs(features: object) -> tuple[str, ...]:
    globs = [features] if isinstance(features, str) else features
    if not (isinstance(globs, Sequence) and globs and all(isinstance(g, str) for g in globs)):
        raise ValueError(f"features is {features!r}; it must be a glob or a list of them")
    return tuple(globs)


def _number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{name} is {value!r}; it must be a number")
    return float(value)
