"""The CSV of a Flux query, with or without its annotations: several tables, each with a header."""

import csv
import re
from collections.abc import Iterator

from nncusum_stream.detection.fields.cells import Cell, RecordError, to_number
from nncusum_stream.formats.exports.lines import Line
from nncusum_stream.formats.exports.parts import Part
from nncusum_stream.formats.numerals import cell_of
from nncusum_stream.formats.producers.sample import Sample, Samples, as_labels, measured, time_in

_HEADER = re.compile(r'(?:"")?([,;\t]) ?"?result"?\1 ?"?table"?\1|"?#(?:group|datatype)"?([,;\t])')
_OWN = {"", "result", "table", "_start", "_stop", "_time", "_value", "_field", "_measurement"}
_ANNOTATIONS = "#group", "#datatype", "#default"


def delimiter_of(line: str) -> str | None:
    """None unless it is an annotation or a header. A spreadsheet may have saved it with another."""
    found = _HEADER.match(line)
    return found and (found[1] or found[2])


def parts(lines: Iterator[Line], delimiter: str) -> Iterator[Part]:
    notes: dict[str, list[str]] = {}
    names: list[str] = []
    reader = csv.reader((line for _, line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            place = f"line {reader.line_num}"
            if not any(cells) or cells[0].startswith(("#", "```")):
                if cells and cells[0] in _ANNOTATIONS:
                    notes, names = {**({} if names else notes), cells[0]: cells}, []
            elif not names or "_time" in cells or cells[1:3] == ["error", "reference"]:
                notes, names = {} if names else notes, cells
            elif len(cells) != len(names):
                raise ValueError(f"{place}: {len(cells)} values, the header has {len(names)}")
            else:
                yield Part(place, Samples([_sample(names, cells, notes)]))
    except (csv.Error, RecordError) as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None


def _sample(names: list[str], cells: list[str], notes: dict[str, list[str]]) -> Sample:
    defaults, grouped = (
        dict(zip(names[1:], notes.get(note, [])[1:], strict=False))
        for note in ("#default", "#group")
    )
    row = {name: cell or defaults.get(name, "") for name, cell in zip(names, cells, strict=True)}
    if "error" in row and "table" not in row:
        raise RecordError("value", f"the query failed: {row['error']:.200}")
    if "_time" not in row:
        raise RecordError("shape", "this table has no column _time")
    others = {name: cell for name, cell in row.items() if name not in _OWN}
    if "_value" in row:
        tags, fields = others, {row.get("_field", "").strip() or "value": row["_value"]}
    else:  # pivoted, with a column for each field
        tags = {name: cell for name, cell in others.items() if _is_tag(cell, grouped.get(name))}
        fields = {name: cell for name, cell in others.items() if name not in tags}
    values = {name: _value(cell) for name, cell in fields.items()}
    if measurement := row.get("_measurement"):
        return measured(measurement, as_labels(tags), values, time_in(row["_time"]))
    return Sample(next(iter(values), ""), as_labels(tags), values, time_in(row["_time"]))


def _is_tag(cell: str, grouped: str | None) -> bool:
    return to_number(cell) is None if grouped is None else grouped == "true"


def _value(text: str) -> Cell:
    return cell_of(text, "," if "," in text else ".")
