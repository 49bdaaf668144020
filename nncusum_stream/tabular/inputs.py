"""Whatever a caller passes to `calibrate` or `update`, as tables."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nncusum_stream.tabular.cells import Cell, RecordError, fold
from nncusum_stream.tabular.dates import moment
from nncusum_stream.tabular.frames import Frame, as_frame, index_times, row_of_frame
from nncusum_stream.tabular.inference import check_width, layout_of, notes_on
from nncusum_stream.tabular.layout import Layout
from nncusum_stream.tabular.roles import Column, Field, Role, study_field
from nncusum_stream.tabular.sources import SEVERAL, find_source
from nncusum_stream.tabular.table import Array, Table, as_values, width_of
from nncusum_stream.tabular.times import as_times, is_newest_first


class ReferenceInput(NamedTuple):
    """A reference."""

    stretches: list[Table]
    layout: Layout
    ids: list[str]  # numbers that keep their places in a row, and are not to be watched
    notes: list[str]


def as_reference(
    reference: Any,
    names: Sequence[str] | None,
    times: Any,
    wanted: Collection[str],
    ignored: Collection[str],
) -> ReferenceInput:
    """Several stretches have a list of times. The `wanted` fields are never taken for ids."""
    several = isinstance(reference, list | tuple) and reference and _is_table(reference[0])
    parts = list(reference) if several else [reference]
    each_times = list(times) if several and times is not None else [times] * len(parts)
    if len(each_times) != len(parts):
        raise ValueError(f"times must be a list of {len(parts)}, one for each stretch")
    frames = [as_frame(part) for part in parts]
    if names is None and frames[0]:
        given = _study([frame for frame in frames if frame], wanted, ignored)
    else:
        names = list(map(str, range(width_of(parts[0])) if names is None else names))
        if len(set(names)) < len(names):
            raise ValueError(f"two features are named {max(names, key=names.count)!r}")
        given = ReferenceInput([], Layout.plain(names), [], [])
    for part, frame, own_times in zip(parts, frames, each_times, strict=True):
        table = as_table(frame or part, given.layout, 0, own_times)
        if table.times is not None and is_newest_first(table.times):
            table = table.part(slice(None, None, -1))
            given.notes.append("the newest row is first, so the reference was turned round")
        given.stretches.append(table)
    return given


def as_table(rows: Any, layout: Layout, first: int = 0, times: Any = None) -> Table:
    """Without `times`, those that the rows carry are taken. Errors count rows from `first`."""
    frame = rows if isinstance(rows, Frame) else as_frame(rows)
    if frame is None and (row := row_of_frame(rows)) and layout.known & row.columns.keys():
        frame = row
    values = _values(frame, layout, first) if frame else as_values(rows, len(layout.names), first)
    if times is not None:
        return Table(values, as_times(times, len(values)))
    return Table(values, _times(frame, layout) if frame else index_times(rows))


def _study(
    frames: Sequence[Frame], wanted: Collection[str], ignored: Collection[str]
) -> ReferenceInput:
    columns = {name: _joined(frames, name) for name in frames[0].columns}
    fields = {name: study_field(name, column, name in wanted) for name, column in columns.items()}
    for name in ignored:
        if name in fields and fields[name].values:
            del fields[name]
    layout = layout_of(list(columns), fields, lambda name: _cells(columns[name]))
    ids = [
        name for name in fields if fields[name].role is Role.LABEL and _is_numeric(columns[name])
    ]
    numbers = [name for name in fields if name in ids or fields[name].role is Role.NUMBER]
    if not layout.names:  # whatever they are called, there is nothing else to watch
        fields, ids = fields | dict.fromkeys(ids, Field(Role.NUMBER)), []
    layout = replace(layout, numbers=numbers)
    check_width(layout)
    notes = notes_on(fields)
    if source := find_source(frames[0].columns, layout):
        notes.append(f"{SEVERAL}, told apart by {source}: give each its own profile and detector")
    return ReferenceInput([], layout, ids, notes)


def _joined(frames: Sequence[Frame], name: str) -> Column:
    parts = [frame.columns[name] for frame in frames if name in frame.columns]
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(list(map(np.asarray, parts)))
    return [cell for part in parts for cell in _cells(part)]


def _cells(column: Column) -> Sequence[Cell]:
    return column.tolist() if isinstance(column, np.ndarray) else column


def _is_numeric(column: Column) -> bool:
    try:
        return np.asarray(column, float).ndim == 1
    except ValueError:
        return False


def _values(frame: Frame, layout: Layout, first: int) -> Array:
    columns = _by_field(frame, layout, first)
    values = np.full((frame.length, len(layout.names)), np.nan)
    try:
        for place, name in enumerate(layout.numbers):
            if isinstance(column := columns.get(name, ()), np.ndarray):
                values[:, place] = column
            else:
                for row, cell in enumerate(column):
                    values[row, place] = layout.number(name, cell)
    except RecordError as error:
        raise ValueError(f"row {first + row}: {error}") from None
    place = len(layout.numbers)
    for name in layout.categories:
        width = len(layout.flags(name, None))
        for row, cell in enumerate(_cells(columns.get(name, ()))):
            values[row, place : place + width] = layout.flags(name, cell)
        place += width
    return values


def _by_field(frame: Frame, layout: Layout, first: int) -> Mapping[str, Column]:
    """Letter case is overlooked. Where the reference had no names, places count."""
    columns = frame.columns
    if all(name in columns for name in layout.fields):
        return columns
    folded = {fold(name): column for name, column in columns.items()}
    found = {n: columns.get(n, folded[fold(n)]) for n in layout.fields if fold(n) in folded}
    if not found and layout.names == [str(place) for place in range(len(columns))]:
        return dict(zip(layout.names, columns.values(), strict=True))
    if not found:
        raise ValueError(f"row {first}: none of its names is a feature of the reference")
    return found


def _times(frame: Frame, layout: Layout) -> Array | None:
    if frame.times is not None or not layout.dated or layout.time not in frame.columns:
        return frame.times
    return np.array([moment(cell, layout.day_first) for cell in frame.columns[layout.time]])


def _is_table(part: Any) -> bool:
    if hasattr(part, "ndim"):
        return bool(part.ndim == 2)
    if isinstance(part, list | tuple):
        return bool(part) and isinstance(part[0], list | tuple | Mapping | np.ndarray)
    return hasattr(part, "columns")
