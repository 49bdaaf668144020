"""Delimited text as people save it: finding the delimiter, the header and the decimal mark."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from statistics import mode

from nncusum_stream.formats.exports.lines import Line
from nncusum_stream.formats.numerals import cell_of, number_in, quantity_in
from nncusum_stream.tabular.cells import NO_NUMBER, PLACEHOLDERS, Cell, fold
from nncusum_stream.tabular.dates import looks_like_time

_Cells = tuple[int, list[str]]

_SAMPLE = 60
_DELIMITERS = ("\t", ";", "|", ",", " ")
_EITHER = re.compile(r"[-+$€£¥]*[1-9]\d{0,2},\d{3}(\D.*)?")
_COMMENT = re.compile(r"```|#(?![\w/]+[!?]|N/?A|\d)", re.I)  # not #DIV/0! or #12
_SUMMARY = re.compile(
    r"((grand|sub) ?)?totals?( ?\(.*\))?:?|(sum|average|mean|median|min|max)(imum)?:?", re.I
)
_FIGURES = re.compile(r"[-+.]?\d[-+\d\s:.,/TZeE]*( ?[AP]M| UTC)?")


class TextTable:
    """`header` is None if the file has none. Iterating gives each row's line number and cells."""

    def __init__(self, lines: Iterator[Line], decimal: str | None, columns: Sequence[str]) -> None:
        """`columns` are names in place of the file's own."""
        sample: list[Line] = []
        delimiters: tuple[str, ...] = _DELIMITERS
        for number, line in lines:
            if not sample and (stated := re.fullmatch(r'"?sep=(.)"?\s*', line)):
                delimiters = (stated[1],)
            elif line.strip():
                sample.append((number, line))
            if len(sample) >= _SAMPLE:
                break
        self._delimiter = max(delimiters, key=lambda d: _plausibility(sample, d))
        rows = _split_on_trial(sample, self._delimiter)
        if not rows:
            raise ValueError("there are no rows in it")
        self._width = mode(len(cells) for _, cells in rows[len(rows) // 2 :])
        self._names, self._first = self._find_header(rows)
        data = [(number, cells) for number, cells in rows if number >= self._first]
        self._decimal = decimal or _find_decimal(data)
        self._lines = chain(sample, lines)
        # What is not a number or a time is a label, which may be any word.
        self._labelled = bool(data) and not _FIGURES.fullmatch(data[0][1][0])
        names = _renamed(self._names, columns, self._width) if columns else self._names
        self.header = _named(names) if names else None

    def __iter__(self) -> Iterator[tuple[int, list[Cell]]]:
        for number, cells in self._without_totals():
            if cells == self._names:  # files joined end to end
                continue
            if len(cells) < self._width or any(cells[self._width :]):
                raise ValueError(
                    f"line {number}: {len(cells)} values, the others have {self._width}"
                )
            yield number, [cell_of(text, self._decimal) for text in cells[: self._width]]

    def _without_totals(self) -> Iterator[_Cells]:
        """Among labels, "total" is a sum only in the last row, and only if it is new there."""
        lines = (line for line in self._lines if line[0] >= self._first)
        rows = (row for row in _split(lines, self._delimiter) if not self._is_comment(row[1]))
        seen = set()
        for row in rows:
            while _SUMMARY.fullmatch(word := row[1][0]) and word not in seen:
                if not self._labelled or (following := next(rows, None)) is None:
                    raise ValueError(f"line {row[0]}: {word!r} sums up other rows; delete it")
                seen.add(word)
                yield row
                row = following
            yield row

    def _is_comment(self, cells: list[str]) -> bool:
        """A whole row with a number in it is none, though it begins with a label like #ff0000."""
        if not _COMMENT.match(cells[0]):
            return False
        labelled = self._labelled and len(cells) == self._width and cells[0][1:2].strip()
        return not (labelled and any(map(_is_number, cells[1:])))

    def _find_header(self, rows: list[_Cells]) -> tuple[list[str] | None, int]:
        """The names, and the line of the first data row. A title may stand above them."""
        late = [cells for _, cells in rows[len(rows) // 2 :] if len(cells) == self._width]
        numeric = [_test_of(column) for column in zip(*late, strict=True)]
        above: list[_Cells] = []
        for number, cells in rows:
            pairs = list(zip(cells, numeric, strict=False))
            following = rows[1][1] if len(rows) > 1 and not above else []
            numbered = _are_numbered(cells, following, numeric)
            has_number = any(is_value(cell) for cell, is_value in pairs if is_value)
            is_note = len(cells) < self._width and not all(map(_is_number, cells))
            is_note = is_note or _lacks_a_time(cells, late)
            figures = [cell.lower() for cell, is_value in pairs if is_value]
            is_blank = all(cell in NO_NUMBER or cell in PLACEHOLDERS for cell in figures)
            is_blank &= not ("-" in cells and set(cells) <= {"", "-"})  # a row of units
            is_blank &= any(numeric) and len(cells) == self._width and len(above) > 0
            is_blank &= not above or sum(map(bool, above[-1][1])) > self._width / 2
            is_dirty = len(cells) == self._width and bool(above) and _has_a_time(cells, late)
            is_dirty = is_dirty and sum(map(bool, above[-1][1])) > self._width / 2
            if (has_number and not is_note and not numbered) or is_blank or is_dirty:
                break
            above.append((number, cells))
        else:
            if any(numeric) or len(rows) < 2:
                raise ValueError("there are no rows of numbers in it")
            return rows[0][1], rows[1][0]  # all text: categories under a header
        for at, cells in sorted(above, key=lambda row: _is_a_title(row[1])):
            filled = sum(map(bool, cells))
            if len(cells) >= self._width - 1 and filled > max(self._width / 2, self._width > 1):
                # R leaves out the name of its column of row names.
                names = ([""] * (self._width - len(cells)) + cells)[: self._width]
                if any(cells[self._width :]):
                    raise ValueError(f"line {at}: {len(cells)} names for {self._width} values")
                return (names if self._width > 1 else above[-1][1]), number
        if above and self._width == 2 and self._delimiter == ",":
            if all(cell.lstrip("-").isdigit() for cells in late for cell in cells):
                raise ValueError(
                    f"line {number}: is {','.join(late[0])!r} one number with a decimal comma, or"
                    " two? Put it in quotes, or name both columns"
                )
            if sum(map(bool, above[-1][1])) == 1 and len(above[-1][1]) == 2:
                return above[-1][1], number
        return None, number


def _split(lines: Iterator[Line], delimiter: str) -> Iterator[_Cells]:
    """Rows that are not empty, comments too, each with its first line's number."""
    numbers: list[int] = []  # of the row being read: a quoted cell may span lines

    def texts() -> Iterator[str]:
        for number, line in lines:
            numbers.append(number)
            yield line.strip().replace("\t", " ") if delimiter == " " else line

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True, strict=True):
            number, cells = numbers[0], [cell.strip() for cell in cells]
            numbers.clear()
            if any(cells):
                yield number, cells
    except csv.Error as error:
        raise ValueError(f"line {numbers[0]}: {error}") from None


def _split_on_trial(sample: list[Line], delimiter: str) -> list[_Cells]:
    """The rows up to the first fault, for a delimiter that may be the wrong one."""
    rows = []
    with suppress(ValueError):
        for number, cells in _split(iter(sample), delimiter):
            if not _COMMENT.match(cells[0]):
                rows.append((number, cells))
            elif len(cells) > 1:  # numpy writes its header as a comment
                first, rest = cells[0].lstrip("# "), cells[1:]
                rows.append((number, rest if delimiter == " " and not first else [first, *rest]))
    return rows


def _plausibility(sample: list[Line], delimiter: str) -> tuple[float, bool]:
    """The part of the cells that are numbers, in rows that agree on their width."""
    rows = [cells for _, cells in _split_on_trial(sample[len(sample) // 2 :], delimiter)]
    if not rows:
        return -1, False
    width, agreeing = Counter(map(len, rows)).most_common(1)[0]
    numbers = sum(_is_figure(cell) for cells in rows if len(cells) == width for cell in cells)
    if delimiter != "," and width > 1 and numbers:
        numbers *= 1 + (delimiter != " ") * width  # these marks are never part of a number
    # Any line is one cell, so that reading is the last resort.
    weight = 1 if width > 1 else 0.1
    return weight * numbers / (width * len(rows)) * agreeing / len(rows), width > 1


def _are_numbered(cells: list[str], following: list[str], numeric: Sequence[object]) -> bool:
    """As pandas names columns that have no names: 0, 1, 2. Real rows below are not all whole."""
    names = [cell for cell in cells if _is_number(cell)]
    values = [cell for cell, is_numeric in zip(following, numeric, strict=False) if is_numeric]
    # Two such numbers beside a time or a label may well be values.
    is_whole = len(names) > 2 or cells[:1] == [""]
    is_counting = len(names) > 1 and names == [str(place) for place in range(len(names))]
    return is_counting and is_whole and not all(map(str.isdigit, values))


def _has_a_time(cells: list[str], late: list[list[str]]) -> bool:
    """Where the late rows have theirs. Then it is data, whatever its other cells hold."""
    pairs = zip(cells, late[-1], strict=True)
    return any(looks_like_time("", cell) and looks_like_time("", other) for cell, other in pairs)


def _lacks_a_time(cells: list[str], late: list[list[str]]) -> bool:
    """It has a word where the late rows have theirs, so it is no data, whatever numbers it has."""
    pairs = zip(cells, late[-1], strict=False)
    return any(
        cell[:1].isalpha()
        and not any(map(str.isdigit, cell))
        and cell.lower() not in NO_NUMBER
        and looks_like_time("", other)
        for cell, other in pairs
    )


def _is_a_title(cells: list[str]) -> bool:
    """Such as "Site:", "North", in a sheet that is wider."""
    return cells[0].endswith(":") or (not cells[-1] and any(map(_is_number, cells)))


def _is_number(text: str) -> bool:
    return any(isinstance(cell_of(text, mark), float) for mark in ".,")


def _is_figure(text: str) -> bool:
    """A number, with or without a unit."""
    return any(_reads_with(text, mark) for mark in ".,")


def _reads_with(text: str, decimal: str) -> bool:
    number = number_in(text, decimal)
    return bool(quantity_in(text, decimal)) if number is None else number == number


def _test_of(column: Sequence[str]) -> Callable[[str], bool] | None:
    """What tells a column's values from its name, which may be "5 Hz". None for one of text."""
    tests = _is_number, _is_figure
    return next((test for test in tests if 2 * sum(map(test, column)) > len(column)), None)


def _find_decimal(rows: list[_Cells]) -> str:
    """A bare number outranks one with a unit, which may be only a label."""
    unsure, by_unit = None, None
    for number, cells in rows:
        for text in cells:
            point, comma = (_reads_with(text, mark) for mark in ".,")
            if point != comma and _is_number(text):
                return "." if point else ","
            if point != comma:
                by_unit = by_unit or ("." if point else ",")
            if point and comma and _EITHER.fullmatch(text):
                unsure = unsure or f"line {number}: is the comma in {text!r} a decimal mark?"
    if unsure and not by_unit:
        raise ValueError(f"{unsure} Say so with --decimal , or --decimal .")
    return by_unit or "."


def _renamed(found: list[str] | None, given: Sequence[str], width: int) -> list[str]:
    if len(given) != width:
        raise ValueError(f"it has {width} columns, and --columns names {len(given)}")
    is_same = found and sorted(map(fold, found)) == sorted(map(fold, given))
    return found if found and is_same else list(given)


def _named(names: list[str]) -> list[str]:
    names = [name or f"unnamed {place}" for place, name in enumerate(names)]
    if len(set(names)) < len(names):
        raise ValueError(f"two columns are named {max(names, key=names.count)!r}")
    return names
