"""This module converts rows of unnamed numbers to one float64 array."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Table(NamedTuple):
    """A Table holds rows of numbers, with their times if those are known."""

    values: Array  # (rows, features)
    times: Array | None = None  # (rows,) seconds, with NaN for a row that has none

    def part(self, rows: slice) -> "Table":
        return Table(self.values[rows], None if self.times is None else self.times[rows])


def width_of(reference: Any) -> int:
    table = _as_floats(reference, None, 0)
    return int(table.shape[1]) if table.ndim > 1 else 1


def as_values(rows: Any, width: int, first: int) -> Array:
    """Return one row or many as an array of (rows, features). Errors number rows from `first`."""
    table = _as_floats(rows, width, first)
    if table.ndim < 2:
        table = table.reshape(-1, width) if width == 1 or not table.size else table.reshape(1, -1)
    if table.ndim > 2:
        raise ValueError(f"expected rows by features, got an array of shape {table.shape}")
    if table.shape[1] != width:
        raise ValueError(f"row {first}: {table.shape[1]} values, the reference has {width}")
    return np.ascontiguousarray(table)


def _as_floats(rows: Any, width: int | None, first: int) -> Array:
    try:
        if isinstance(rows, np.ma.MaskedArray):
            return np.asarray(np.ma.filled(rows.astype(np.float64), np.nan))
        return np.asarray(rows, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        cause = error
    _raise_for_bad_row(rows, width, first)
    raise ValueError(f"the rows are not numbers: {cause}")


def _raise_for_bad_row(rows: Any, width: int | None, first: int) -> None:
    """Raise a `ValueError` that names the first row that numpy cannot convert, if there is one."""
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
