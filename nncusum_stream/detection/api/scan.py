"""This module defines `Scan`, the result of running a detector over a whole table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from nncusum_stream.detection.api.detector import Trace
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.explain.description import RANGE_SIGMAS
from nncusum_stream.detection.lifecycle.score import score_of
from nncusum_stream.detection.numerics.arrays import Array

_PLOTTED_FEATURES = 4


class Incident(NamedTuple):
    """An Incident is a change, any `further` changes, and the recovery (None while it lasts)."""

    change: Event
    recovery: Event | None
    further: tuple[Event, ...] = ()


@dataclass(frozen=True, repr=False, eq=False)
class Scan:
    """A Scan holds the events, scores and expected ranges that `Profile.scan` found.

    `values`, `expected`, `lower` and `upper` are (rows, features), in each feature's own units; a
    counter's are its rise in a row. The range is three standard deviations either way. It comes
    from the reference, so it does not follow a fault. All are NaN for what is not watched.
    """

    events: list[Event]
    score: Array  # of each row, from 0 to 100
    values: Array
    expected: Array
    lower: Array
    upper: Array
    names: Sequence[str]
    alarm_at: float
    _times: Array | None = None
    _index: Any = None  # of the data frame that was scanned

    @classmethod
    def of(
        cls, trace: Trace, times: Array | None, names: Sequence[str], alarm_at: float, index: Any
    ) -> Self:
        assert trace.views is not None
        values, expected, spread = trace.views.transpose(1, 0, 2)
        ranges = expected, expected - RANGE_SIGMAS * spread, expected + RANGE_SIGMAS * spread
        index = index if np.shape(index) == trace.ratios.shape else None  # `list.index` is not one
        return cls(
            trace.events, score_of(trace.ratios), values, *ranges, names, alarm_at, times, index
        )

    @property
    def incidents(self) -> list[Incident]:
        incidents: list[Incident] = []
        for event in self.events:
            if event.kind == "recovery":
                incidents[-1] = incidents[-1]._replace(recovery=event)
            elif incidents and incidents[-1].recovery is None:
                incidents[-1] = incidents[-1]._replace(further=(*incidents[-1].further, event))
            else:
                incidents.append(Incident(event, None))
        return incidents

    def to_pandas(self) -> Any:
        """Return a frame of `score`, `changed`, and each feature with its expected range."""
        import pandas as pd  # optional

        changed = np.zeros(len(self.score), bool)
        for event in self.events:
            changed[event.index :] = event.kind == "change"
        columns = {"score": self.score, "changed": changed}
        for j, name in enumerate(self.names):
            columns[f"{name}.value" if name in columns else name] = self.values[:, j]
            for part in "expected", "lower", "upper":
                columns[f"{name}.{part}"] = getattr(self, part)[:, j]
        index = self._index
        if index is None and self._times is not None:
            index = pd.to_datetime(self._times, unit="s", utc=True)
        return pd.DataFrame(columns, index=index)

    def plot(self) -> Any:
        """Return a matplotlib figure of the score, and of the moved features with their ranges."""
        from matplotlib import pyplot  # slow to import

        moved = [feature.name for event in self.events for feature in event.features[:1]]
        shown = list(dict.fromkeys(moved or self.names))[:_PLOTTED_FEATURES]
        at: Array = np.arange(len(self.score))
        if self._times is not None and np.isfinite(self._times).all():
            at = (1000 * self._times).astype("datetime64[ms]")
        size = 10, 1.8 * (1 + len(shown))
        figure, axes = pyplot.subplots(
            1 + len(shown), sharex=True, figsize=size, layout="constrained"
        )
        axes[0].plot(at, self.score, linewidth=0.8)
        axes[0].axhline(self.alarm_at, color="tab:red", linewidth=0.8, linestyle="--")
        axes[0].set(ylabel="score", ylim=(0, 100))
        for name, panel in zip(shown, axes[1:], strict=True):
            j = self.names.index(name)
            panel.fill_between(at, self.lower[:, j], self.upper[:, j], color="0.88")
            panel.plot(at, self.values[:, j], linewidth=0.6)
            panel.set_ylabel(name, parse_math=False)
        for change, recovery, _ in self.incidents:
            span = at[change.index], at[recovery.index if recovery else -1]
            for panel in axes:
                panel.axvspan(*span, color="tab:red", alpha=0.12, linewidth=0)
        return figure

    def __repr__(self) -> str:
        return f"<Scan of {len(self.score):,} rows, with {len(self.incidents)} incidents>"
