"""This module applies a stream's rules and maintenance windows to the columns of one model."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from functools import lru_cache
from typing import Any

import numpy as np

from nncusum_stream.detection.fitting.model import Model
from nncusum_stream.detection.lifecycle.cusum import WHOLE_ROW
from nncusum_stream.detection.lifecycle.score import odds_of
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.rules.maintenance import Maintenance
from nncusum_stream.detection.rules.masking import Conditions
from nncusum_stream.detection.rules.rule import Rule, parse_min_change
from nncusum_stream.tabular.durations import parse_rows_or_seconds

AnyRule = Rule | Maintenance

_SIGNS = {"up": 1, "down": -1, "both": 0}
_NO_RULE = {
    "alarm_at": np.nan,
    "ignore_below": -np.inf,
    "ignore_above": np.inf,
    "direction": "both",
    "min_change": 0,
    "min_duration": 0,
}


def rules_to_text(rules: Iterable[AnyRule]) -> str:
    """Return the stored form of some rules: JSON with their public names, or "" for none."""
    entries = []
    for rule in rules:
        if not isinstance(rule, Rule | Maintenance):
            raise ValueError(f"rules holds {rule!r:.60}, which is neither a Rule nor a Maintenance")
        entries.append(asdict(rule))
    return json.dumps(entries) if entries else ""


@lru_cache(maxsize=256)  # the streams of a fleet share a few sets of rules
def rules_from_text(text: str) -> tuple[AnyRule, ...]:
    entries = json.loads(text or "[]")
    return tuple(Rule(**e) if "features" in e else Maintenance(**e) for e in entries)


class RuleSet:
    """A RuleSet holds what a stream's rules come to for each watched column of a model."""

    def __init__(self, rules: Iterable[AnyRule], model: Model) -> None:
        rules = list(rules)
        self._specs = model.bank.specs
        self._windows = [rule for rule in rules if isinstance(rule, Maintenance)]
        settings = [_settings_of(name, rules) for name in model.watched_names]
        self._alarm_ats = np.array([column.pop("alarm_at") for column in settings])

        correlation_times = np.ones(model.width)
        of_one_column = self._specs.columns != WHOLE_ROW
        columns = self._specs.columns[of_one_column]
        correlation_times[columns] = self._specs.correlation_times[of_one_column]
        angles = model.columns.angles[:, :2].T.astype(float, order="C")
        table = np.array([_condition_of(**column) for column in settings], float)
        self.conditions = Conditions(*table.T.copy(), correlation_times, angles)  # type: ignore[call-arg]
        self.masks = any(column.items() - _NO_RULE.items() for column in settings)
        """Whether any value can be ignored."""

    @property
    def uses_times(self) -> bool:
        return bool(self._windows or self.conditions.min_seconds.any())

    def lowest_alarm_at(self, default: float) -> float:
        return float(np.nan_to_num(self._alarm_ats, nan=default).min())

    def limits(self, default_alarm_at: float) -> Array:
        """Return each statistic's limit. Those of the whole row use the lowest `alarm_at`."""
        alarm_ats = np.nan_to_num(self._alarm_ats, nan=default_alarm_at)
        columns = self._specs.statistic_columns
        by_statistic = np.where(columns == WHOLE_ROW, alarm_ats.min(), alarm_ats[columns])
        return self._specs.limits(odds_of(by_statistic))

    def first_run(self, times: Array | None, count: int) -> tuple[int, bool]:
        """Return the length of the first run of rows in or out of maintenance, and which it is."""
        if times is None or not self._windows:
            return count, False
        flags = np.any([window.covers(times) for window in self._windows], 0)
        return int((flags != flags[0]).argmax()) or count, bool(flags[0])


def _settings_of(feature: str, rules: Iterable[AnyRule]) -> dict[str, Any]:
    """Merge the rules that match a feature. A later one overrides an earlier."""
    settings = dict(_NO_RULE)
    for rule in rules:
        if isinstance(rule, Rule) and rule.matches(feature):
            given = {name: getattr(rule, name) for name in _NO_RULE}
            settings |= {name: value for name, value in given.items() if value is not None}
    return settings


def _condition_of(
    ignore_below: float,
    ignore_above: float,
    direction: str,
    min_change: float | str,
    min_duration: int | str,
) -> tuple[float, ...]:
    """Return one column's fields of `Conditions`, but for the last two."""
    change = parse_min_change(min_change)
    duration = parse_rows_or_seconds("min_duration", min_duration)
    return ignore_below, ignore_above, _SIGNS[direction], *change, *duration
