"""The paper's comparison of its neural methods, run again and set beside the published figures."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import gmean

from benchmarks.published import Chart
from benchmarks.published_runs import simulate
from benchmarks.scenarios import SCENARIOS
from nncusum_stream.detection.paper import onnr, paper, windowed

METHODS = "paper", "onnc", "onnr"
OUR_DRIFT = "paper, our drift"

PUBLISHED = {
    "mean": (1520.31, 2863.52, 2869.97),
    "covariance": (1218.15, 1111.88, 1193.97),
    "log-normal": (580.33, 757.78, 1071.28),
    "mixture": (222.75, 279.25, 752.15),
    "chi-square": (876.35, 993.52, 903.10),
    "pareto": (377.05, 647.60, 986.25),
    "exponential": (628.60, 703.75, 903.05),
    "gamma": (902.42, 1081.50, 1281.68),
    "weibull": (679.68, 749.70, 935.38),
    "gompertz": (726.25, 818.48, 1029.03),
}
"""Quoted from the paper's table of delays at an ARL of 5,000, in the order of `METHODS`."""


@dataclass(frozen=True)
class Figure:
    value: float
    error: float | None = None  # its standard error

    @classmethod
    def mean_of(cls, values: np.ndarray) -> "Figure":
        return cls(values.mean(), values.std(ddof=1) / np.sqrt(len(values)))

    def __str__(self) -> str:
        return f"{self.value:,.0f}" + ("" if self.error is None else f" ± {self.error:.0f}")


Row = dict[str, Figure]  # by column


def charts_for(change: str, runs: int) -> dict[str, Chart]:
    """`paper` and `onnc` train the same network, so they read the very same eta."""
    before, after = SCENARIOS[change]
    logits = simulate(
        paper.ClassifierObjective("logistic"), before, after, runs, paper.PaperOptions()
    )
    options = onnr.OnnrOptions()
    ratios = simulate(onnr.Onnr.objective(options), before, after, runs, options)
    return {
        "paper": Chart.as_published(logits, cumulative=True),
        OUR_DRIFT: Chart(logits, cumulative=True, drift=windowed.cusum_drift(logits.short)),
        "onnc": Chart.as_published(logits, cumulative=False),
        "onnr": Chart.as_published(ratios, cumulative=False),
    }


def beside_published(change: str, charts: dict[str, Chart]) -> Row:
    row = {}
    for method, published in zip(METHODS, PUBLISHED[change], strict=True):
        chart = charts[method]
        row[method] = Figure.mean_of(chart.delays(chart.fitted_threshold()))
        row[f"{method}, published"] = Figure(published)
    return row


def true_arls(charts: dict[str, Chart]) -> Row:
    return {
        name: Figure(charts[name].true_arl(charts[name].fitted_threshold())) for name in METHODS
    }


def at_equal_arl(charts: dict[str, Chart]) -> Row:
    return {
        name: Figure.mean_of(chart.delays(chart.measured_threshold()))
        for name, chart in charts.items()
    }


def tables(changes: list[str], runs: int) -> dict[str, list[list[str]]]:
    """By title. Each is a list of rows of cells, and the first row is its header."""
    charts = {change: charts_for(change, runs) for change in changes}
    return {
        "Delay with the paper's thresholds": _table(
            {change: beside_published(change, charts[change]) for change in changes}
        ),
        "True ARL of those thresholds": _table(
            {change: true_arls(charts[change]) for change in changes}
        ),
        "Delay with thresholds at a true ARL of 5,000": _table(
            {change: at_equal_arl(charts[change]) for change in changes}
        ),
    }


def _table(rows: dict[str, Row]) -> list[list[str]]:
    columns = list(next(iter(rows.values())))
    body = [[change, *map(str, row.values())] for change, row in rows.items()]
    means = [Figure(gmean([row[column].value for row in rows.values()])) for column in columns]
    return [["Change", *columns], *body, ["geometric mean", *map(str, means)]]
