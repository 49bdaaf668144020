"""The CSV of a Flux query, with or without its annotations: several tables, each with a header."""

import csv
import re
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from nncusum_stream.formats.exports.lines import Line
from nncusum_stream.formats.exports.parts import FilePart
from nncusum_stream.formats.numerals import cell_of
from nncusum_stream.formats.producers.sample import Sample, Samples, as_labels, measured, time_in
from nncusum_stream.tabular.cells import Cell, RecordError, to_number

_HEADER = re.compile(r'(?:"")?([,;\t]) ?"?result"?\1 ?"?table"?\1|"?#(?:group|datatype)"?([,;\t])')
_OWN = {"", "result", "table", "_start", "_stop", "_time", "_value", "_field", "_measurement"}
_ANNOTATIONS = "#group", "#datatype", "#default"


def delimiter_of(line: str) -> str | None:
    """None unless it is an annotation or a header. A spreadsheet may have saved it with another."""
    found = _HEADER.match(line)
    return found and (found[1] or found[2])


class _Line(NamedTuple):
    number: int
    cells: dict[str, str]
    grouped: dict[str, str]  # "true" for the columns of its table's key, if it is annotated


def parts(lines: Iterator[Line], delimiter: str) -> Iterator[FilePart]:
    def table_of(line: _Line) -> object:
        return line.cells.get("result"), line.cells.get("table"), list(line.cells)

    for _, group in groupby(_lines(lines, delimiter), table_of):
        tags = _tags_of(table := list(group))
        for number, cells, _ in table:
            try:
                yield FilePart(f"line {number}", Samples([_sample(cells, tags)]))
            except RecordError as error:
                raise ValueError(f"line {number}: {error}") from None


def _lines(lines: Iterator[Line], delimiter: str) -> Iterator[_Line]:
    notes: dict[str, list[str]] = {}
    names: list[str] = []
    reader = csv.reader((line for _, line in lines), delimiter=delimiter, skipinitialspace=True)

    def noted(note: str) -> dict[str, str]:
        return dict(zip(names[1:], notes.get(note, [])[1:], strict=False))

    try:
        for cells in reader:
            if not any(cells) or cells[0].startswith(("#", "```")):
                if cells and cells[0] in _ANNOTATIONS:
                    notes, names = {**({} if names else notes), cells[0]: cells}, []
            elif not names or "_time" in cells or cells[1:3] == ["error", "reference"]:
                notes, names = {} if names else notes, cells
                defaults, grouped = noted("#default"), noted("#group")
            elif len(cells) != len(names):
                raise csv.Error(f"{len(cells)} values, the header has {len(names)}")
            else:
                row = {n: cell or defaults.get(n, "") for n, cell in zip(names, cells, strict=True)}
                yield _Line(reader.line_num, row, grouped)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None


def _tags_of(table: list[_Line]) -> set[str]:
    """Without annotations, they are the columns whose text is the same all through a table."""
    _, first, grouped = table[0]
    others = [name for name in first if name not in _OWN]
    texts = {name for name in others if any(to_number(line.cells[name]) is None for line in table)}
    tags = {name for name in others if grouped.get(name) == "true"}
    if "_value" in first:  # after group(), tags are no longer of the key
        return tags | texts | {n for n in others if not grouped and _is_constant(table, n)}
    return tags if grouped else {name for name in texts if _is_constant(table, name)}


def _is_constant(table: list[_Line], name: str) -> bool:
    return len({line.cells[name] for line in table}) == 1


def _sample(row: dict[str, str], tags: set[str]) -> Sample:
    if "error" in row and "table" not in row:
        raise RecordError("value", f"the query failed: {row['error']:.200}")
    if "_time" not in row:
        raise RecordError("shape", "this table has no column _time")
    labels = as_labels({name: row.get(name) for name in (*tags, "result")})
    # A pivoted table has a column for each field.
    values = {name: _value(row[name]) for name in row if name not in _OWN and name not in tags}
    if "_value" in row:
        field = row.get("_field", "").strip() or "value"
        values = {field: _value(row["_value"])} | {f"{field}.{n}": v for n, v in values.items()}
    if measurement := row.get("_measurement"):
        return measured(measurement, labels, values, time_in(row["_time"]))
    return Sample(next(iter(values), ""), labels, values, time_in(row["_time"]))


def _value(text: str) -> Cell:
    return cell_of(text, "," if "," in text else ".")
