"""Reading reference files, for `detect` and `demo`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from nncusum_stream.cli.arguments import Files
from nncusum_stream.cli.terminal import say
from nncusum_stream.formats.exports.parts import LocatedRow
from nncusum_stream.formats.extraction import RowExtractor
from nncusum_stream.formats.files import RowFile
from nncusum_stream.limits import ENOUGH_ROWS, FEWEST_ROWS
from nncusum_stream.tabular.cells import RecordError, fold
from nncusum_stream.tabular.dates import choose_time, moment
from nncusum_stream.tabular.labels import is_of_readings
from nncusum_stream.tabular.layout import Layout
from nncusum_stream.tabular.rows import Row


def placed_rows(file: RowFile, extractor: RowExtractor) -> Iterator[LocatedRow]:
    """Each with its file's name in its place, and with a key if streams are by key."""
    for place, row, key in file:
        if extractor.keyed:
            check_key(file, place, key, extractor)
        yield LocatedRow(f"{file.name}: {place}", row, key)


def check_key(file: RowFile, place: str, key: str | None, extractor: RowExtractor) -> None:
    if key is None and extractor.key_fields:
        fields = " and ".join(map(repr, extractor.key_fields))
        raise ValueError(f"{file.name}: {place} has no value for the key field {fields}")
    if key is None:
        raise ValueError("--stream-by key needs --key-field, to name the column that holds the key")


def say_notes(file: RowFile) -> None:
    while file.notes:
        say(f"{file.name}: {file.notes.pop(0)}")


def read_reference(path: str, settings: Files, extractor: RowExtractor) -> list[LocatedRow]:
    file = RowFile(path, settings.decimal, settings.encoding, extractor)
    rows = list(placed_rows(file, extractor))
    say_notes(file)
    arrays = [row for _, row, _ in rows if isinstance(row, list)]
    if (
        len(arrays) == len(rows) < FEWEST_ROWS
        and len(set(map(len, arrays))) == 1
        and len(arrays[0]) >= ENOUGH_ROWS
    ):
        say(f"{file.name} is {len(rows)} rows by {len(arrays[0])}, so it is read transposed")
        return [
            LocatedRow(f"{file.name}: column {i + 1}", list(row))
            for i, row in enumerate(zip(*arrays, strict=True))
        ]
    return rows


def by_key(files: Iterable[Sequence[LocatedRow]]) -> dict[str | None, list[list[Row]]]:
    """Each key's stretches: one for each file that has it."""
    stretches: dict[str | None, list[list[Row]]] = {}
    for rows in files:
        own: dict[str | None, list[Row]] = {}
        for _, row, key in rows:
            own.setdefault(key, []).append(row)
        for key, stretch in own.items():
            stretches.setdefault(key, []).append(stretch)
    return stretches


def watched(layout: Layout, rows: Iterable[LocatedRow]) -> list[LocatedRow]:
    """But for rows of readings that hold no feature."""
    return [placed for placed in rows if layout.has_feature(placed.row)]


def vectors(layout: Layout, rows: Iterable[LocatedRow]) -> list[Sequence[float]]:
    """Raises `ValueError` at the first row that does not fit."""
    found = []
    for place, row, _ in rows:
        try:
            found.append(layout.vector(row))
        except RecordError as error:
            raise ValueError(f"{place}: {error}") from None
    return found


def check_columns(layout: Layout, file: RowFile, row: Row) -> None:
    """In a table, a column that is absent is a mistake, not a run of missing values."""
    if file.has_header and isinstance(row, dict) and not is_of_readings(row):
        present = set(map(fold, row))
        if absent := [field for field in layout.fields if fold(field) not in present]:
            advice = "the reference has no header" if absent[0].isdigit() else "name it in --ignore"
            advice += "" if absent[0].isascii() else ", or check --encoding"
            raise ValueError(f"{file.name} has no column {', '.join(absent):.200}: {advice}")


def with_time_field(layout: Layout, row: Row) -> Layout:
    """A profile from an array names no time field, so the file's first row supplies one."""
    others = {name: [cell] for name, cell in row.items()} if isinstance(row, dict) else {}
    time = choose_time({name: cells for name, cells in others.items() if name not in layout.known})
    if time is None or not moment(others[time.name][0], time.day_first) > 0:
        return layout
    columns = [*layout.columns, time.name]
    return replace(layout, columns=columns, time=time.name, dated=True, day_first=time.day_first)
