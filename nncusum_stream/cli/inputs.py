"""Reading reference files, for `detect` and `demo`."""

from collections.abc import Iterable, Sequence

from nncusum_stream.cli.arguments import Files
from nncusum_stream.cli.terminal import say
from nncusum_stream.detection.limits import ENOUGH_ROWS, FEWEST_ROWS
from nncusum_stream.formats.files import RowFile
from nncusum_stream.formats.layout import Layout
from nncusum_stream.formats.rows import RecordError, Row, fold

Placed = tuple[str, Row]


def read_reference(path: str, settings: Files) -> list[Placed]:
    """Each row with its file and line."""
    file = RowFile(path, settings.decimal, settings.encoding)
    rows = [(f"{file.name}: {place}", row) for place, row in file]
    arrays = [row for _, row in rows if isinstance(row, list)]
    if (
        len(arrays) == len(rows) < FEWEST_ROWS
        and len(set(map(len, arrays))) == 1
        and len(arrays[0]) >= ENOUGH_ROWS
    ):
        say(f"{file.name} is {len(rows)} rows by {len(arrays[0])}, so it is read transposed")
        return [
            (f"{file.name}: column {i + 1}", list(row))
            for i, row in enumerate(zip(*arrays, strict=True))
        ]
    return rows


def vectors(layout: Layout, rows: Iterable[Placed]) -> list[Sequence[float]]:
    """Raises `ValueError` at the first row that does not fit."""
    found = []
    for place, row in rows:
        try:
            found.append(layout.vector(row))
        except RecordError as error:
            raise ValueError(f"{place}: {error}") from None
    return found


def check_columns(layout: Layout, file: RowFile, row: Row) -> None:
    """In a table, a column that is absent is a mistake, not a run of missing values."""
    if file.has_header and isinstance(row, dict):
        present = set(map(fold, row))
        if absent := [field for field in layout.fields if fold(field) not in present]:
            advice = "the reference has no header" if absent[0].isdigit() else "name it in --ignore"
            advice += "" if absent[0].isascii() else ", or check --encoding"
            raise ValueError(f"{file.name} has no column {', '.join(absent):.200}: {advice}")
