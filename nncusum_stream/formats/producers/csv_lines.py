"""Records that are lines of CSV, with the names of their columns given apart."""

import csv
import io
from collections.abc import Sequence

from nncusum_stream.formats.numerals import cell_of, number_in
from nncusum_stream.tabular.cells import LONGEST_NAME, Cell, RecordError, fold
from nncusum_stream.tabular.rows import MOST_CONTAINERS, MOST_VALUES, Row

_DELIMITERS = "\t", ";", "|", ","  # a comma comes last, since it may be a decimal mark


def may_be_csv(value: bytes) -> bool:
    return any(delimiter.encode() in value[:1000] for delimiter in _DELIMITERS)


def rows(value: bytes, columns: Sequence[str]) -> list[Row]:
    """A header is passed over, and so are comments and empty lines."""
    if max(map(value.count, (b"\n", b"\r"))) > MOST_CONTAINERS:
        raise RecordError("limit", f"more than {MOST_CONTAINERS:,} lines in one record")
    if max(value.count(delimiter.encode()) for delimiter in _DELIMITERS) > MOST_VALUES:
        raise RecordError("limit", f"more than {MOST_VALUES:,} values in one record")
    try:
        text = value.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = value.decode("cp1252", "replace")
    delimiter, lines = _split(text, len(columns))
    return [
        dict(zip(columns, _cells(cells, delimiter), strict=False))
        for cells in lines
        if not _is_header(cells, columns)
    ]


def _split(text: str, width: int) -> tuple[str, list[list[str]]]:
    """By the first delimiter that gives each line that many cells."""
    fault = ""
    for delimiter in [mark for mark in _DELIMITERS if mark in text] or [","]:
        reader = csv.reader(
            io.StringIO(text, ""), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        try:
            lines = [cells for cells in reader if any(cells) and not cells[0].startswith("# ")]
        except csv.Error as error:
            fault = f"not CSV: {error}"
            continue
        wrong = [len(cells) for cells in lines if len(cells) < width or any(cells[width:])]
        if not wrong:
            return delimiter, lines
        fault = f"{wrong[0]} values, and --columns names {width}"
    raise RecordError("shape", fault)


def _is_header(cells: Sequence[str], columns: Sequence[str]) -> bool:
    names = list(map(fold, columns))
    given = [fold(cell) for cell in cells[: len(names)]]
    if given != names and sorted(given) == sorted(names):
        raise RecordError("shape", f"this header has another order than --columns: {cells!r:.200}")
    return 2 * sum(map(str.__eq__, given, names)) > len(names)


def _cells(texts: Sequence[str], delimiter: str) -> list[Cell]:
    """One number with a decimal comma shows that the line has those."""
    texts = [text.strip()[: LONGEST_NAME + 1] for text in texts]
    commas = [text for text in texts if "," in text and number_in(text, ",") is not None]
    has_commas = bool(commas) and (
        delimiter == ";" or any(number_in(c, ".") is None for c in commas)
    )
    return [
        # A long run of digits is an id, which a float would round.
        text if len(text) > 15 and text.isdigit() else cell_of(text, "," if has_commas else ".")
        for text in texts
    ]
