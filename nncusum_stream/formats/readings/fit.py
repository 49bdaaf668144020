"""Whether readings fit a layout. That is asked as they come, long before their row closes."""

from collections.abc import Sequence

from nncusum_stream.formats.readings.assembly import Reading
from nncusum_stream.tabular.cells import Cell, RecordError, fold
from nncusum_stream.tabular.labels import TIME
from nncusum_stream.tabular.layout import Layout
from nncusum_stream.tabular.rows import Row


def check_readings(layout: Layout, readings: Sequence[Reading]) -> None:
    """Raises `RecordError`. A series that a reference of readings lacked is no fault."""
    if readings and not layout.series:
        known = set(map(fold, layout.columns))
        if not any(fold(layout.feature_of(reading.name)) in known for reading in readings):
            raise layout.unrelated()
    for name, value, _ in readings:
        if type(value) is str:
            _check_text(layout, name, value)


def readable(layout: Layout, row: Row) -> Row:
    """A row of readings that were checked by another layout, with what fits this one."""
    if not (isinstance(row, dict) and TIME in row):
        return row
    return {
        n: cell if type(cell) is not str or _fits(layout, n, cell) else None
        for n, cell in row.items()
    }


def _check_text(layout: Layout, series: str, text: Cell) -> None:
    if (feature := layout.feature_of(series)) in layout.numbers:
        layout.number(feature, text)


def _fits(layout: Layout, series: str, text: Cell) -> bool:
    try:
        _check_text(layout, series, text)
    except RecordError:
        return False
    return True
