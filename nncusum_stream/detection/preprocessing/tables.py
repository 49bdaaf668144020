"""Whatever a caller passes as rows, as one float64 array and their times."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.preprocessing.times import as_times, to_seconds


class Table(NamedTuple):
    values: Array  # (rows, features)
    times: Array | None = None  # in seconds; NaN for a row with none

    def part(self, rows: slice) -> "Table":
        return Table(self.values[rows], None if self.times is None else self.times[rows])


def names_in(rows: Any) -> list[str] | None:
    """The feature names that a data frame or a list of mappings carries."""
    if hasattr(rows, "columns"):
        return [str(name) for name in rows.columns]
    if isinstance(rows, Sequence) and rows and all(isinstance(row, Mapping) for row in rows):
        return list(dict.fromkeys(str(name) for row in rows for name in row))
    return None


def as_stretches(
    reference: Any, names: Sequence[str] | None, times: Any = None
) -> tuple[list[Table], list[str]]:
    """A reference as tables, with the features' names. Several stretches have a list of times."""
    several = isinstance(reference, list | tuple) and reference and _is_table(reference[0])
    parts = list(reference) if several else [reference]
    each_times = list(times) if several and times is not None else [times] * len(parts)
    if len(each_times) != len(parts):
        raise ValueError(f"times must be a list of {len(parts)}, one for each stretch")
    if names is None and (given := names_in(parts[0])) is not None:
        not_features = set(map(str, _time_columns(parts[0])))
        names = [name for name in given if name not in not_features]
    if names is None:
        first = _as_floats(parts[0], None, 0)
        names = [str(i) for i in range(first.shape[1] if first.ndim > 1 else 1)]
    names = [str(name) for name in names]
    if len(set(names)) < len(names):
        raise ValueError(f"two features are named {max(names, key=names.count)!r}")
    stretches = zip(parts, each_times, strict=True)
    return [as_table(part, names, 0, own) for part, own in stretches], names


def as_table(rows: Any, names: Sequence[str], first: int = 0, times: Any = None) -> Table:
    """Without `times`, those that the rows carry are taken. Errors count rows from `first`."""
    values = _as_values(rows, names, first)
    if times is None and not isinstance(rows, np.ndarray):
        times = _times_in(rows)
    return Table(values, None if times is None else as_times(times, len(values)))


def _time_columns(rows: Any) -> list[Any]:
    """Those of a data frame, or of mappings, whose type is a time."""
    if hasattr(rows, "columns"):
        types = zip(rows.columns, getattr(rows, "dtypes", ()), strict=False)
        return [name for name, kind in types if str(kind).lower().startswith(("date", "timestamp"))]
    row = rows[0] if isinstance(rows, Sequence) and rows else rows
    if not (isinstance(row, Mapping) or _is_row_of_frame(row)):
        return []
    return [name for name, value in row.items() if isinstance(value, date | np.datetime64)]


def _times_in(rows: Any) -> Any:
    for name in _time_columns(rows):
        if isinstance(rows, Sequence):
            return [to_seconds(row.get(name)) for row in rows]
        return rows[name]
    if _is_row_of_frame(rows):
        return rows.name if isinstance(rows.name, date) else None
    index = getattr(rows, "index", None)
    return index if getattr(getattr(index, "dtype", None), "kind", None) == "M" else None


def _is_row_of_frame(rows: Any) -> bool:
    return (
        getattr(rows, "ndim", 0) == 1 and hasattr(rows, "to_dict") and rows.index.dtype.kind != "M"
    )


def _as_values(rows: Any, names: Sequence[str], first: int) -> Array:
    width = len(names)
    if _is_row_of_frame(rows) and set(names) & set(rows.keys()):
        rows = rows.to_dict()  # one row of a data frame
    if isinstance(rows, Mapping):
        rows = [rows]
    if not isinstance(rows, np.ndarray) and (given := names_in(rows)) is not None:
        rows = _in_order(rows, given, names, first)
    table = _as_floats(rows, width, first)
    if table.ndim < 2:
        table = table.reshape(-1, width) if width == 1 or not table.size else table.reshape(1, -1)
    if table.ndim > 2:
        raise ValueError(f"expected rows by features, got an array of shape {table.shape}")
    if table.shape[1] != width:
        raise ValueError(f"row {first}: {table.shape[1]} values, the reference has {width}")
    return np.ascontiguousarray(table)


def _is_table(part: Any) -> bool:
    if hasattr(part, "ndim"):
        return bool(part.ndim == 2)
    return (
        isinstance(part, list | tuple)
        and bool(part)
        and isinstance(part[0], list | tuple | Mapping | np.ndarray)
    )


def _in_order(rows: Any, given: list[str], names: Sequence[str], first: int) -> Any:
    if not set(given) & set(names):
        if hasattr(rows, "columns") and list(names) == [str(i) for i in range(len(given))]:
            return rows
        raise ValueError(f"row {first}: none of its names is a feature of the reference")
    if hasattr(rows, "columns"):
        columns = dict(zip(given, rows.columns, strict=True))
        absent = np.full(len(rows), np.nan)
        return np.column_stack([rows[columns[n]] if n in columns else absent for n in names])
    texts = ({str(name): value for name, value in row.items()} for row in rows)
    return [[row.get(name) for name in names] for row in texts]


def _as_floats(rows: Any, width: int | None, first: int) -> Array:
    try:
        if isinstance(rows, np.ma.MaskedArray):
            return np.asarray(np.ma.filled(rows.astype(np.float64), np.nan))
        return np.asarray(rows, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        cause = error
    listed = list(np.asarray(rows, dtype=object)) if np.iterable(rows) else [rows]
    if not any(np.ndim(row) for row in listed):
        listed = [[value] for value in listed] if width == 1 else [listed]
    for index, row in enumerate(listed, first):
        width = width or np.size(row)
        if np.size(row) != width:
            raise ValueError(f"row {index}: {np.size(row)} values, the reference has {width}")
        for value in np.ravel(np.asarray(row, dtype=object)):
            try:
                np.float64(value)
            except (TypeError, ValueError, OverflowError):
                raise ValueError(f"row {index}: {value!r:.40} is not a number") from None
    raise ValueError(f"the rows are not numbers: {cause}")
