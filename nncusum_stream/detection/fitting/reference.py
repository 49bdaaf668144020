"""Studying a reference: its columns, its cycles and states, its incidents and its dependence."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.baseline.cycle import Cycle
from nncusum_stream.detection.baseline.cycle_search import find_cycles
from nncusum_stream.detection.baseline.expected import Baseline, Block
from nncusum_stream.detection.baseline.outages import OutagesState, are_regular
from nncusum_stream.detection.baseline.states import find_states
from nncusum_stream.detection.baseline.trend import fit_trend
from nncusum_stream.detection.numerics.arrays import Array, first_columns, runs
from nncusum_stream.detection.preprocess.classification import ClassifiedColumns, classify_columns
from nncusum_stream.detection.preprocess.collinearity import find_collinear
from nncusum_stream.detection.preprocess.dependence import dependent_columns
from nncusum_stream.detection.preprocess.incidents import find_incidents
from nncusum_stream.detection.preprocess.kinds.declared import DeclaredKind
from nncusum_stream.detection.preprocess.notes import ColumnTrait, listed
from nncusum_stream.tabular.table import Table

_UNITS = {"week": 604_800, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}


class RawReference(NamedTuple):
    """A reference as it was given."""

    table: Array  # (rows, features)
    times: Array | None
    starts: Array  # flags for the rows that begin a stretch
    names: Sequence[str]

    @classmethod
    def of(cls, stretches: Sequence[Table], names: Sequence[str]) -> "RawReference":
        tables = [stretch.values for stretch in stretches]
        table = np.concatenate(tables) if len(tables) > 1 else tables[0]
        starts = np.isin(np.arange(len(table)), np.cumsum([0, *map(len, tables)]))
        if all(stretch.times is None for stretch in stretches):
            return cls(table, None, starts, names)
        times = [np.full(len(s.values), np.nan) if s.times is None else s.times for s in stretches]
        return cls(table, np.concatenate(times), starts, names)


class ReferenceAnalysis(NamedTuple):
    sorted: ClassifiedColumns
    baseline: Baseline
    block: Block  # its residuals are from cycles that never saw them
    dependent: Array  # flags for the varying columns that depend on their past
    notes: list[str]


def analyse_reference(
    raw: RawReference, ignored: Collection[str], declared: Mapping[str, DeclaredKind], expects: bool
) -> ReferenceAnalysis:
    """Cycles and states are looked for only if the method `expects` them."""
    found = _study(
        raw,
        classify_columns(raw.table, raw.starts, raw.names, ignored, declared, raw.times),
        expects,
    )
    if not found.dependent.any():
        return found
    incidents = find_incidents(found.block.rows[:, np.flatnonzero(found.dependent)])
    if not incidents.any():
        return found
    # They stay in their places while cycles are found, so that the rows after keep their phase.
    columns = classify_columns(
        raw.table, raw.starts, raw.names, ignored, declared, raw.times, incidents
    )
    found = _study(raw, columns, expects)
    block = found.block._replace(starts=found.block.starts | np.roll(incidents, 1))
    spans = listed(f"{first} to {end - 1}" for first, end in runs(incidents))
    found.notes.append(f"left out of the reference as incidents: rows {spans}")
    return found._replace(block=block.part(~incidents))


def _study(raw: RawReference, columns: ClassifiedColumns, expects: bool) -> ReferenceAnalysis:
    varying = columns.each[: columns.columns.varying]
    rows, findings = first_columns(columns.rows, len(varying)), columns.findings
    dependent = dependent_columns(rows) | np.array([column.held for column in varying], bool)
    baseline, block = Baseline(), Block.plain(columns.rows)._replace(starts=raw.starts)
    if expects and varying:
        free = np.array([column.declared.kind != "plain" for column in varying])
        zeros = -columns.columns.level / columns.columns.scale
        baseline, block = _expect_with_trends(block, raw.times, free, dependent, zeros)
    for cycle in baseline.cycles:
        for j in np.sort(cycle.members):
            findings.add(ColumnTrait.CYCLE, varying[j].name, _period_in_words(cycle))
    for states in baseline.states:
        for j in states.members:
            findings.add(ColumnTrait.STATES, varying[j].name, f"{len(states.level)} states")
    for trend in baseline.trends:
        rises = trend.line.slope + trend.line.growth > 0
        findings.add(ColumnTrait.TREND, varying[trend.members[0]].name, "up" if rises else "down")
    for group in baseline.groups:
        dependent[group.members] = True
    for j in np.flatnonzero(dependent):
        findings.add(ColumnTrait.DEPENDENT, varying[j].name)
    for j in find_collinear(rows):
        findings.add(ColumnTrait.COLLINEAR, varying[j].name)
    return ReferenceAnalysis(columns, baseline, block, dependent, findings.notes())


def _expect_with_trends(
    block: Block, times: Array | None, free: Array, dependent: Array, zeros: Array
) -> tuple[Baseline, Block]:
    """A trend shows in whole turns of a cycle, and the cycle's shape only without the trend."""
    baseline, judged = _expect(block, times, free, dependent)
    if block.starts[1:].any() and not baseline.sees_outages:  # stretches of unknown distance
        return baseline, judged
    periods, candidates = np.zeros(len(free)), free & dependent
    for cycle in baseline.cycles:
        periods[cycle.members] = cycle.period
    for states in baseline.states:
        candidates[states.members] = False
    regular = times if baseline.sees_outages else None
    fits = (
        fit_trend(j, block.rows[:, j], regular, periods[j], float(zeros[j]))
        for j in np.flatnonzero(candidates).tolist()
    )
    if not (found := [fit for fit in fits if fit]):
        return baseline, judged
    trends = tuple(trend for trend, _ in found)
    progress = np.column_stack([own for _, own in found]).astype(np.int32)
    rows = Baseline(trends=trends).without_trends(block.standardised, progress)
    level = block._replace(rows=rows, standardised=rows)
    baseline, judged = _expect(level, times, free, dependent)
    contexts = np.hstack([judged.contexts, progress])
    judged = judged._replace(standardised=block.standardised, contexts=contexts)
    return replace(baseline, trends=trends), judged


def _expect(
    block: Block, times: Array | None, free: Array, dependent: Array
) -> tuple[Baseline, Block]:
    rows = first_columns(block.rows, len(free))
    has_states = np.zeros(len(free), bool)
    for states in find_states(rows, free & dependent):
        has_states[states.members] = True
    cycles = find_cycles(rows, times, block.starts, free, has_states)
    free = free & dependent
    for found in cycles:
        free[found.cycle.members] = False
    groups = find_states(rows, free) if has_states.any() else []

    timed = times is not None and bool(cycles or dependent.any()) and are_regular(times)
    baseline = Baseline(tuple(found.cycle for found in cycles), tuple(groups), timed)
    if timed and times is not None:
        block = block._replace(starts=block.starts | OutagesState().find(times))
    if not baseline.groups:
        return baseline, block
    located = [found.bins for found in cycles]
    located += [states.locate(states.start(), rows, None) for states in groups]
    contexts = np.column_stack(located).astype(np.int32)
    residuals = baseline.residuals(block.standardised, contexts)
    for found in cycles:
        residuals[:, found.cycle.members] = found.residuals
    return baseline, block._replace(rows=residuals, contexts=contexts)


def _period_in_words(cycle: Cycle) -> str:
    if not cycle.clock:
        return f"every {cycle.period:,.6g} rows"
    unit, seconds = next(item for item in _UNITS.items() if cycle.clock.period >= item[1])
    count = round(cycle.clock.period / seconds)
    return f"every {unit} by the clock" if count == 1 else f"every {count} {unit}s by the clock"
