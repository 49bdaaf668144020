"""Data frames of any library, and mappings, as named columns."""

import sys
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from nncusum_stream.tabular.cells import Cell, to_cell
from nncusum_stream.tabular.roles import Column
from nncusum_stream.tabular.rows import flattened
from nncusum_stream.tabular.table import Array
from nncusum_stream.tabular.times import as_times


class Frame(NamedTuple):
    length: int
    columns: dict[str, Column]  # all but those whose type is a time
    times: Array | None  # from the first of those, or from an index of times


def as_frame(rows: Any) -> Frame | None:
    """None for rows that carry no names."""
    if isinstance(rows, np.ndarray):
        return _of_arrays(rows) if rows.dtype.names else None
    if isinstance(rows, Mapping):
        return _of_mappings([rows])
    if isinstance(rows, Sequence):
        is_named = bool(rows) and all(isinstance(row, Mapping) for row in rows)
        return _of_mappings(rows) if is_named else None
    frame = nw.from_native(rows, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.DataFrame):
        found = _of_frame(frame)
        return found if found.times is not None else found._replace(times=index_times(rows))
    if hasattr(rows, "columns"):
        return _of_values(len(rows), {name: list(rows[name]) for name in rows.columns})
    return None


def row_of_frame(rows: Any) -> Frame | None:
    """As `frame.iloc[0]` gives one: a pandas series, whose name may be its time."""
    if getattr(rows, "ndim", 0) != 1 or not hasattr(rows, "to_dict"):
        return None
    if index_times(rows) is not None:
        return None
    frame = _of_mappings([rows.to_dict()])
    if frame.times is None and isinstance(rows.name, date):
        return frame._replace(times=as_times([rows.name], 1))
    return frame


def index_times(rows: Any) -> Array | None:
    index: Any = getattr(rows, "index", None)
    is_of_times = getattr(getattr(index, "dtype", None), "kind", None) == "M"
    return as_times(index, len(index)) if is_of_times else None


def _of_frame(frame: nw.DataFrame[Any]) -> Frame:
    schema = frame.schema
    _check_names(list(schema))
    numeric = [place for place, kind in enumerate(schema.values()) if kind.is_float()]
    floats = frame[:, numeric].to_numpy() if numeric else np.empty(0, object)
    together = dict(zip(numeric, floats.T, strict=True)) if floats.dtype.kind == "f" else {}
    parts = []
    for place, (name, kind) in enumerate(schema.items()):
        if place in together:  # far quicker than a column at a time
            parts.append(Frame(len(frame), {str(name): together[place].astype(float)}, None))
        else:
            parts.append(_of_series(str(name), frame.get_column(name), kind))
    return _joined(len(frame), parts)


def _of_series(name: str, series: nw.Series[Any], kind: nw.dtypes.DType) -> Frame:
    if kind == nw.Datetime:
        micros = _floats(series.dt.timestamp("us"))
        return Frame(len(series), {}, micros / 1e6)
    if kind.is_integer() or kind.is_float() or kind == nw.Boolean:
        return Frame(len(series), {name: _floats(series)}, None)
    return _of_values(len(series), {name: series.to_list()})


def _floats(series: nw.Series[Any]) -> Array:
    is_null = np.asarray(series.is_null().to_numpy(), bool)
    values = np.full(len(series), np.nan)
    values[~is_null] = series.drop_nulls().to_numpy()
    return values


def _of_arrays(rows: Array) -> Frame:
    rows = np.atleast_1d(rows)
    return _of_values(len(rows), {name: list(rows[name]) for name in rows.dtype.names or ()})


def _of_mappings(rows: Sequence[Mapping[Any, Any]]) -> Frame:
    names = dict.fromkeys(name for row in rows for name in row)
    return _of_values(len(rows), {name: [row.get(name) for row in rows] for name in names})


def _of_values(length: int, columns: Mapping[Any, list[Any]]) -> Frame:
    _check_names(list(columns))
    found: dict[str, Column] = {}
    times = None
    for name, values in columns.items():
        if set(map(type, values)) == {float}:
            found[str(name)] = np.array(values)
            continue
        values = list(map(_plain, values))
        first = next((value for value in values if value is not None), None)
        if isinstance(first, date | np.datetime64):
            times = as_times(np.array(values, object), length) if times is None else times
        elif isinstance(first, Mapping | list | tuple | np.ndarray):
            found |= _nested(str(name), values)
        else:
            found[str(name)] = list(map(to_cell, values))
    return Frame(length, found, times)


def _nested(name: str, values: list[Any]) -> dict[str, list[Cell]]:
    """A column of lists or structures gives a column for each path."""
    rows = [flattened({name: value}) if value is not None else {} for value in values]
    paths = dict.fromkeys(path for row in rows for path in row)
    return {path: [row.get(path) for row in rows] for path in paths}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not value.ndim:
        return value.item()
    if isinstance(value, np.timedelta64):
        return value / np.timedelta64(1, "s")
    pandas = sys.modules.get("pandas")
    if (pandas and (value is pandas.NA or value is pandas.NaT)) or (
        type(value) is float and value != value
    ):
        return None
    return value.total_seconds() if hasattr(value, "total_seconds") else value


def _joined(length: int, parts: Sequence[Frame]) -> Frame:
    columns = {name: column for part in parts for name, column in part.columns.items()}
    return Frame(length, columns, next((p.times for p in parts if p.times is not None), None))


def _check_names(names: list[Any]) -> None:
    texts = list(map(str, names))
    if len(set(texts)) < len(texts):
        raise ValueError(f"two features are named {max(texts, key=texts.count)!r}")
