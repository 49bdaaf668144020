"""Sorting a reference's columns into kinds."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.preprocess.columns import Columns
from nncusum_stream.detection.preprocess.kinds import (
    angles,
    codes,
    constants,
    counters,
    held,
    no_data,
    precision,
)
from nncusum_stream.detection.preprocess.kinds.declared import DeclaredKind
from nncusum_stream.detection.preprocess.kinds.outliers import without_wild_values
from nncusum_stream.detection.preprocess.notes import ColumnTrait, ColumnTraits

# All by judgement.
_FEWEST_VALUES = 10  # a column with fewer has no spread to speak of
SPARSE = 0.5  # of its values are missing
_LONGEST_COUNTER_GAP = 1000  # rows


@dataclass
class Column:
    name: str
    source: int
    declared: DeclaredKind
    values: Array  # the reference's, in its own units, cleaned step by step
    no_data: Sequence[float] = ()
    rounded: bool = False
    counter: bool = False
    counter_step: float = 0.0
    angle: angles.Angle = angles.Angle(0.0, 0.0, 0.0)  # noqa: RUF009
    constant: bool = False
    held: bool = False
    code: bool = False
    missing: float = 0.0  # the share of its values
    level: float = 0.0
    scale: float = 1.0

    @property
    def present(self) -> Array:
        return np.asarray(self.values[np.isfinite(self.values)])


class ClassifiedColumns(NamedTuple):
    columns: Columns
    each: list[Column]  # in the order of `columns`
    rows: Array  # (rows, watched), standardised
    findings: ColumnTraits


def classify_columns(
    table: Array,
    starts: Array,
    names: Sequence[str],
    ignored: Collection[str],
    declared: Mapping[str, DeclaredKind],
    times: Array | None = None,
    left_out: Array | None = None,
) -> ClassifiedColumns:
    """`starts` marks the rows of `table` (rows, features) that begin a stretch.

    The rows that are `left_out` come out as missing.
    """
    findings, watched = ColumnTraits(), []
    first_with_values: dict[int, str] = {}
    for source, name in enumerate(names):
        column = Column(name, source, declared.get(name, DeclaredKind()), table[:, source])
        if name in ignored:
            findings.add(ColumnTrait.IGNORED, name)
        elif _clean(column, left_out, findings):
            _find_kind(column, starts, times, findings)
            watched.append(column)
            twin = first_with_values.setdefault(hash(column.values.tobytes()), name)
            if twin != name and not column.constant:
                findings.add(ColumnTrait.DUPLICATE, name, f"as {twin}")
    if not watched:
        raise ValueError("the reference has no feature to watch: all are ignored or empty")
    watched.sort(key=lambda column: column.constant)
    rows = np.column_stack([np.float32((c.values - c.level) / c.scale) for c in watched])
    return ClassifiedColumns(_columns(watched), watched, rows, findings)


def _clean(column: Column, left_out: Array | None, findings: ColumnTraits) -> bool:
    """Blank what is no reading. False if too little is left."""
    raw, declared = column.values, column.declared
    column.no_data = declared.no_data or (
        [] if declared.kind == "plain" else no_data.find_codes(raw)
    )
    readings = no_data.without_codes(raw, list(column.no_data)) if column.no_data else raw
    if column.no_data:
        findings.add(
            ColumnTrait.NO_DATA, column.name, " and ".join(f"{c:g}" for c in column.no_data)
        )
    column.values = without_wild_values(readings)
    if np.isnan(column.values).sum() > np.isnan(readings).sum():
        findings.add(ColumnTrait.WILD, column.name)
    if left_out is not None:
        column.values[left_out] = np.nan
    if len(column.present) < _FEWEST_VALUES:
        findings.add(ColumnTrait.EMPTY, column.name)
        return False
    column.missing = float(np.isnan(readings).mean())
    if np.isnan(raw).any():
        findings.add(
            ColumnTrait.SPARSE if column.missing > SPARSE else ColumnTrait.GAPS, column.name
        )
    return True


def _find_kind(column: Column, starts: Array, times: Array | None, findings: ColumnTraits) -> None:
    name, declared = column.name, column.declared
    rounding = constants.rounding_of(column.values)
    steps = counters.steps(column.values, starts)
    turn = declared.turn if declared.kind == "angle" else angles.find_turn(column.present)
    column.counter = declared.is_a("counter", counters.is_counter(column.values, steps))
    if column.counter:
        findings.add(ColumnTrait.COUNTER, name)
        rises = without_wild_values(counters.rises(steps))
        if np.isnan(rises).all():
            raise ValueError(f"{name} cannot be a counter: it never rises or stays")
        column.values, column.counter_step = counters.by_time(rises, column.values, times)
    elif turn and declared.is_a("angle", True):
        findings.add(ColumnTrait.ANGLE, name, f"a turn is {turn:.4g}")
        column.angle = angles.fit_angle(column.present, turn)
        column.values = column.angle.opened(column.values)
    elif precision.may_round(column.present):
        column.rounded, column.values = True, precision.rounded(column.values)

    present = column.present
    column.level, span = float(present.mean()), np.ptp(present)
    column.constant = bool(span <= rounding)
    if column.constant:
        findings.add(ColumnTrait.CONSTANT, name)
        column.scale = constants.slack_for(rounding)
        return
    column.scale = float(np.std((present - column.level) / span) * span)  # or tiny units underflow
    column.code = declared.is_a("code", not column.counter and codes.is_code(present))
    column.held = declared.is_a("held", not column.code and held.is_held(present))
    if constants.is_nearly_constant(present):
        findings.add(ColumnTrait.NEARLY_CONSTANT, name)
    elif column.code and len(np.unique(present)) > 2:  # a flag is no news to anyone
        findings.add(ColumnTrait.CODE, name)
    if column.held:
        findings.add(ColumnTrait.HELD, name)


def _columns(watched: list[Column]) -> Columns:
    own_codes = np.full((len(watched), no_data.MOST_CODES), np.nan, np.float32)
    for row, column in zip(own_codes, watched, strict=True):
        row[: len(column.no_data)] = column.no_data
    return Columns(
        source=np.array([column.source for column in watched]),
        level=np.array([column.level for column in watched]),
        scale=np.array([column.scale for column in watched]),
        varying=sum(not column.constant for column in watched),
        counter=np.array([column.counter for column in watched]),
        counter_steps=np.array([column.counter_step for column in watched]),
        longest_gap=_LONGEST_COUNTER_GAP,
        rounded=np.array([column.rounded for column in watched]),
        angles=np.array([column.angle for column in watched]),
        codes=own_codes,
        takes_usual_codes=np.array([c.declared.kind != "plain" and not c.counter for c in watched]),
    )
