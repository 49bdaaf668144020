"""Opening a file, and telling its kind from its content."""

import gzip
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from typing import IO, Any

import numpy as np

from nncusum_stream.formats.exports import arrays, documents, influx_csv, range_query, workbook
from nncusum_stream.formats.exports.lines import Line, as_text, has_content, numbered
from nncusum_stream.formats.exports.parts import FilePart
from nncusum_stream.formats.exports.text import TextTable
from nncusum_stream.tabular.rows import FlatRows, Row

_START = 512  # bytes that are enough to tell a kind
_MOST_COMMENTS = 1000


class Contents:
    """Iterating gives the file's parts. What is learned of it is set before the first."""

    def __init__(
        self,
        path: str,
        decimal: str | None,
        encoding: str | None,
        columns: Sequence[str],
        note: Callable[[str], None],
    ) -> None:
        self._path, self._decimal, self._encoding = path, decimal, encoding
        self._columns, self._note = columns, note
        self.fraction = 0.0
        self.has_header = False
        self.is_table = True
        self.is_live = False
        """Whether more may yet be written to it, so that nothing should wait for its end."""

    def __iter__(self) -> Iterator[FilePart]:
        with ExitStack() as stack:
            raw: Any = sys.stdin.buffer
            if self._path != "-":
                raw = stack.enter_context(open(self._path, "rb"))
            size = os.fstat(raw.fileno()).st_size if raw.seekable() else 0
            is_packed = raw.peek(2)[:2] == b"\x1f\x8b"
            data: Any = stack.enter_context(gzip.open(raw)) if is_packed else raw
            start = data.peek(_START)[:_START]
            if start.startswith(workbook.STARTS):
                lines = workbook.sheet_lines(data.read(), self._note)
                yield from self._table(chain([(0, "sep=,\n")], lines), self._decimal)
            elif start.startswith((arrays.PARQUET, arrays.NPY)):
                yield from self._array(
                    data, start, bool(data is raw and size and self._path != "-")
                )
            else:
                text = stack.enter_context(as_text(data, start, self._encoding))
                for count, part in enumerate(self._text(text, start, is_pipe=not size)):
                    if size and count % 256 == 0:
                        self.fraction = raw.tell() / size
                    yield part

    def _array(self, data: IO[bytes], start: bytes, in_place: bool) -> Iterator[FilePart]:
        self.has_header = start.startswith(arrays.PARQUET)
        read = arrays.parquet_parts if self.has_header else arrays.npy_parts
        with tempfile.NamedTemporaryFile() as copy:
            if not in_place:
                shutil.copyfileobj(data, copy)
                copy.flush()
            yield from read(self._path if in_place else copy.name, self._advance)

    def _advance(self, fraction: float) -> None:
        self.fraction = fraction

    def _text(self, text: IO[str], start: bytes, is_pipe: bool) -> Iterator[FilePart]:
        if range_query.is_answer(start):
            self.is_table = False
            return range_query.parts(range_query.whole(text), self._note)
        lines, opening = numbered(text), []
        for line in lines:
            opening.append(line)
            if has_content(line[1]) or len(opening) > _MOST_COMMENTS:
                break
        lines, first = chain(opening, lines), opening[-1][1] if opening else ""
        if delimiter := next(
            filter(None, (influx_csv.delimiter_of(line) for _, line in opening)), None
        ):
            self.is_table = False
            return influx_csv.parts(lines, delimiter)
        self.is_live = is_pipe
        self.is_table = not (documents.is_json(first) or documents.is_line_protocol(first))
        if self.is_table:
            return self._table(lines, self._decimal)
        if documents.is_json(first):
            return range_query.expanded(documents.json_parts(lines), self._note)
        return documents.line_protocol_parts(lines)

    def _table(self, lines: Iterator[Line], decimal: str | None) -> Iterator[FilePart]:
        table = TextTable(lines, decimal, self._columns)
        self.has_header = table.header is not None
        for number, cells in table:
            row: Row
            if table.header or any(isinstance(cell, str) for cell in cells):
                row = dict(zip(table.header or map(str, range(len(cells))), cells, strict=True))
            else:
                row = [cell if isinstance(cell, float) else np.nan for cell in cells]
            yield FilePart(f"line {number}", FlatRows([row]))
