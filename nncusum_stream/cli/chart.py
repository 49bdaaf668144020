"""The chart that `detect --plot` draws."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nncusum_stream.detection.api.detector import Trace
from nncusum_stream.detection.api.profile import Profile
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.explain.description import RANGE_SPREADS
from nncusum_stream.detection.lifecycle.score import score_of
from nncusum_stream.detection.numerics.arrays import Array

_MOST_BUCKETS, _SHOWN_FEATURES, _MOST_MARKED = 3000, 4, 500
_INK, _RED, _GREEN, _BLUE = "#24313f", "#c8372d", "#2e8540", "#2b6cb0"


class Chart:
    """Rows are kept as buckets, merged in pairs when there are too many, so memory is bounded."""

    def __init__(self, profile: Profile, alarm_at: float) -> None:
        self._profile, self._alarm_at, self._size = profile, alarm_at, 1
        self._rows: list[int] = []
        self._times: list[float] = []
        # The lowest and highest of each feature, then of each one's due range, then the statistic.
        self._ranges: list[Array] = []
        self._events: list[Event] = []

    def add(self, start: int, trace: Trace, times: Sequence[float]) -> None:
        """`times` are in seconds since 1970, or NaN."""
        assert trace.views is not None
        watched, due, spread = trace.views.transpose(1, 0, 2)
        lows = np.column_stack([watched, due - RANGE_SPREADS * spread, trace.ratios])
        highs = np.column_stack([watched, due + RANGE_SPREADS * spread, trace.ratios])
        self._events += trace.events[: _MOST_MARKED - len(self._events)]
        rows = np.stack([lows, highs], 1)
        for index, (row, time) in enumerate(zip(rows, times, strict=True), start):
            if self._rows and index < self._rows[-1] + self._size:
                self._ranges[-1] = _merged(self._ranges[-1], row)
                continue
            if len(self._rows) == _MOST_BUCKETS:
                self._rows, self._times, self._size = (
                    self._rows[::2],
                    self._times[::2],
                    2 * self._size,
                )
                self._ranges = list(map(_merged, self._ranges[::2], self._ranges[1::2]))
            self._rows.append(index)
            self._times.append(time)
            self._ranges.append(row)

    def draw(self, path: str, title: str) -> None:
        if not self._rows:
            raise ValueError("--plot: there are no observations to draw")
        changes = [event for event in self._events if event.kind == "change"]
        ranked = sorted(
            ((rank, feature) for event in changes for rank, feature in enumerate(event.features)),
            key=lambda pair: pair[0],
        )
        features = list({feature.name: feature for _, feature in ranked}.values())[:_SHOWN_FEATURES]
        figure = Figure(figsize=(10, 3 + 1.4 * len(features)), layout="constrained")
        ratios = [1.6] + [1] * len(features)
        top, *panels = axes = figure.subplots(
            len(ratios), sharex=True, squeeze=False, height_ratios=ratios
        )[:, 0]
        times = _as_days(self._times)
        x, ranges = np.array(self._rows) if times is None else times, np.array(self._ranges)

        top.plot(x, score_of(ranges[:, 1, -1]), color=_INK, linewidth=0.8, label="score")
        top.axhline(self._alarm_at, color=_RED, linewidth=1, label="alarm at")
        top.set(ylim=(0, 102), ylabel="score")
        for panel, feature in zip(panels, features, strict=True):
            place = self._profile.names.index(feature.name)
            low, high = ranges[:, :, place].T
            band = ranges[:, :, len(self._profile.names) + place].T
            label = f"normal range (± {RANGE_SPREADS} sd)"
            panel.fill_between(x, *band, color=_GREEN, alpha=0.2, linewidth=0, label=label)
            panel.plot(
                x.repeat(2), np.column_stack([low, high]).ravel(), color=_BLUE, linewidth=0.7
            )
            name = f"{'feature ' * feature.name.isdigit()}{feature.name:.80}"
            panel.set_title(name, loc="left", fontsize=10, parse_math=False)
        for panel in axes:
            self._mark(panel, x)
            panel.spines[["top", "right"]].set_visible(False)
            panel.margins(x=0)
        if times is None:
            axes[-1].set_xlabel("row")
        else:
            axes[-1].xaxis.set_major_locator(locator := dates.AutoDateLocator())  # type: ignore[no-untyped-call]
            axes[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        legend: dict[str, Any] = {}
        for panel in axes:
            handles, labels = panel.get_legend_handles_labels()
            legend.update(zip(labels, handles, strict=True))
        figure.legend(
            legend.values(), legend, loc="outside lower center", ncols=7, frameon=False, fontsize=9
        )
        count = f"{len(changes) or 'no'} change{'s' * (len(changes) > 1)}"
        figure.suptitle(f"{title}: {count}", x=0.01, ha="left", fontweight="bold", parse_math=False)
        with warnings.catch_warnings(action="ignore"):  # of letters that the font lacks
            figure.savefig(path, dpi=110)

    def _mark(self, panel: Axes, x: Array) -> None:
        def at(row: int) -> float:
            return float(np.interp(row, self._rows, x))

        ends = [at(event.index) for event in self._events[1:]] + [x[-1]]
        for event, end in zip(self._events, ends, strict=False):
            if event.kind == "change":
                panel.axvline(
                    at(event.change_index), color=_INK, linestyle=":", linewidth=1, label="onset"
                )
                panel.axvline(
                    at(event.index), color=_RED, linestyle="--", linewidth=1, label="alarm"
                )
                panel.axvspan(
                    at(event.index), end, color=_RED, alpha=0.06, linewidth=0, label="changed"
                )
            else:
                panel.axvline(
                    at(event.index), color=_GREEN, linestyle="--", linewidth=1, label="recovery"
                )


def _merged(one: Array, other: Array) -> Array:
    return np.array([np.fmin(one[0], other[0]), np.fmax(one[1], other[1])])


def _as_days(times: list[float]) -> Array | None:
    """As matplotlib's day numbers. None unless all are known, and in order."""
    days = np.array(times) / 86_400
    return days if np.all(np.diff(days) >= 0) and days[-1] > days[0] else None
