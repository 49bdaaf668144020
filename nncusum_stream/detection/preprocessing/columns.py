"""Sorting the reference's columns into kinds, and putting every row on one scale."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, least, most
from nncusum_stream.detection.preprocessing import constants, counters
from nncusum_stream.detection.preprocessing.notes import Finding, Findings
from nncusum_stream.detection.preprocessing.wild_values import without_wild_values

LARGEST = 1e15
"""Standardised values stop here, so that infinity is only a very large value. Derived: its
square still fits float32."""

_FEWEST_VALUES = 10  # by judgement: a column with fewer has no spread to speak of


@dataclass
class ColumnsState:
    previous: Array  # each counter's last reading


class Columns(NamedTuple):
    """One entry per watched column. The `varying` ones come first; the rest are constant."""

    source: Array  # its place in an input row
    counter: Array  # whether its rise per row is what is watched
    level: Array
    scale: Array  # the standard deviation; for a constant, the rounding noise to overlook
    varying: int

    def start(self) -> ColumnsState:
        return ColumnsState(np.full(len(self.source), np.nan))

    def standardise(self, state: ColumnsState, rows: Array) -> Array:
        """Input rows as (rows, watched) float32 in reference standard deviations. NaN stays."""
        return _standardise(self, state.previous, rows)


@kernel
def _standardise(columns: Columns, previous: Array, rows: Array) -> Array:
    source, counter, level, scale, _ = columns
    out = np.empty((len(rows), len(source)), np.float32)
    values = np.empty(len(source))
    counting = np.nonzero(counter)[0]
    for i in range(len(rows)):
        for j in range(len(source)):
            values[j] = rows[i, np.uint64(source[j])]
        for c in counting:
            rise = values[c] - previous[c]
            previous[c] = values[c]
            values[c] = np.nan if rise < 0 else rise
        for j in range(len(source)):
            value = (values[j] - level[j]) / scale[j]
            out[i, j] = least(LARGEST, most(-LARGEST, value))
    return out


class _Column(NamedTuple):
    source: int
    counter: bool
    level: float
    scale: float
    constant: bool
    cleaned: Array  # its reference values, in its own units


class CleanReference(NamedTuple):
    columns: Columns
    rows: Array  # (rows, watched), standardised
    notes: list[str]


def fit_columns(
    table: Array, starts: Array, names: Sequence[str], ignored: Collection[str]
) -> CleanReference:
    """`starts` marks the rows of `table` (rows, features) that begin a stretch."""
    findings, watched = Findings(), []
    first_with_values: dict[int, str] = {}
    for source, name in enumerate(names):
        column = None if name in ignored else _fit_column(table, source, starts, name, findings)
        if column is None:
            continue
        watched.append(column)
        twin = first_with_values.setdefault(hash(column.cleaned.tobytes()), name)
        if twin != name and not column.constant:
            findings.add(Finding.DUPLICATE, f"{name} (as {twin})")
    if not watched:
        raise ValueError("the reference has no feature to watch: all are ignored or empty")

    watched.sort(key=lambda column: column.constant)
    columns = Columns(
        source=np.array([column.source for column in watched]),
        counter=np.array([column.counter for column in watched]),
        level=np.array([column.level for column in watched]),
        scale=np.array([column.scale for column in watched]),
        varying=sum(not column.constant for column in watched),
    )
    rows = np.column_stack([np.float32((c.cleaned - c.level) / c.scale) for c in watched])
    return CleanReference(columns, rows, findings.notes())


def _fit_column(
    table: Array, source: int, starts: Array, name: str, findings: Findings
) -> _Column | None:
    raw = table[:, source]
    values = without_wild_values(raw)
    if np.isnan(values).sum() > np.isnan(raw).sum():
        findings.add(Finding.WILD, name)
    if np.isfinite(values).sum() < _FEWEST_VALUES:
        findings.add(Finding.EMPTY, name)
        return None
    if np.isnan(raw).any():
        findings.add(Finding.GAPS, name)

    rounding = constants.rounding_of(values)
    steps = counters.steps(values, starts)
    counter = counters.is_counter(steps)
    if counter:
        findings.add(Finding.COUNTER, name)
        values = without_wild_values(counters.rises(steps))

    present = values[np.isfinite(values)]
    level, span = float(present.mean()), np.ptp(present)
    if span <= rounding:
        findings.add(Finding.CONSTANT, name)
        return _Column(source, counter, level, constants.slack_for(rounding), True, values)
    if constants.is_nearly_constant(present):
        findings.add(Finding.NEARLY_CONSTANT, name)
    scale = float(np.std((present - level) / span) * span)  # tiny units would underflow
    return _Column(source, counter, level, scale, False, values)
