"""This module draws a `Scan`. It is imported only when needed, since matplotlib is slow to load."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates, pyplot
from matplotlib.figure import Figure

from nncusum_stream.detection.numerics.arrays import Array

_INK, _RED, _GREEN, _BLUE = "#24313f", "#c8372d", "#2e8540", "#2b6cb0"
_LABEL_WIDTH = 18  # characters: as many as fit beside a panel


class FeaturePanel(NamedTuple):
    title: str
    values: Array
    lower: Array
    upper: Array


class ScanFigure(Figure):
    """A ScanFigure is displayed once in a notebook, whether or not it is a cell's value."""

    def _repr_mimebundle_(self, **_: Any) -> None:
        """Close a figure that is a cell's value, since a notebook also shows every open one."""
        if "inline" in pyplot.get_backend():
            pyplot.close(self)


def draw_scan(
    score: Array,
    alarm_at: float,
    changed: Array,
    features: Sequence[FeaturePanel],
    times: Array | None,
    zone: Any,
) -> Figure:
    """Draw the score above the features, by time if all the `times` are known and in order."""
    size = 10, 2.2 + 1.6 * len(features)
    figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=ScanFigure)
    axes = figure.subplots(1 + len(features), sharex=True, squeeze=False)[:, 0]
    x: Array = np.arange(len(score))
    if times is not None and len(times) > 1 and (np.diff(times) >= 0).all() and np.ptp(times):
        x = (1e6 * times).astype("datetime64[us]")
        locator = dates.AutoDateLocator(zone)  # type: ignore[no-untyped-call]
        axes[-1].xaxis.set_major_locator(locator)
        axes[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))  # type: ignore[no-untyped-call]
        axes[-1].set_xlabel(str(zone or ""))
    else:
        axes[-1].set_xlabel("row")

    axes[0].plot(x, score, color=_INK, linewidth=0.8)
    axes[0].axhline(alarm_at, color=_RED, linewidth=0.8, linestyle="--", label="alarm at")
    axes[0].set(ylabel="score", ylim=(0, 102))
    for panel, (title, values, lower, upper) in zip(axes[1:], features, strict=True):
        panel.fill_between(x, lower, upper, color=_GREEN, alpha=0.2, lw=0, label="normal range")
        is_read = ~np.isnan(values)
        is_lone = is_read & ~np.roll(is_read, 1) & ~np.roll(is_read, -1)  # no line reaches it
        panel.plot(x, values, ".-", color=_BLUE, linewidth=0.7, markersize=2, markevery=is_lone)
        panel.set_ylabel(fill(title, _LABEL_WIDTH), parse_math=False)
    for panel in axes:
        height = panel.get_xaxis_transform()
        panel.fill_between(
            x, 0, 1, changed, transform=height, color=_RED, alpha=0.1, lw=0, label="changed"
        )
        panel.spines[["top", "right"]].set_visible(False)
        panel.margins(x=0)
    legend = {a.get_label(): a for panel in axes for a in panel.get_legend_handles_labels()[0]}
    figure.legend(legend.values(), legend, loc="outside upper right", ncols=3, frameon=False)
    figure.align_ylabels()
    return figure
