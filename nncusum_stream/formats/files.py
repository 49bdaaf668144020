"""One reader for every file: CSV, TSV, whitespace tables, JSON Lines, Parquet and .npy."""

import codecs
import gzip
import io
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import IO, Any

import numpy as np

from nncusum_stream.formats.records import json_rows
from nncusum_stream.formats.rows import MOST_BYTES, Row, to_rows
from nncusum_stream.formats.text import Line, TextTable

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {b"PK\3\4": "a zip, .npz or Excel file", b"\xd0\xcf\x11\xe0": "an Excel file"}


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 can only be in names and labels. Read them as Windows-1252."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("nncusum-windows", _as_windows)


class RowFile:
    """Iterating gives each row and its place, such as "line 17". `"-"` is standard input.

    The kind of file is told from its content. Any fault is a `ValueError` that names the file.
    """

    def __init__(self, path: str, decimal: str | None = None, encoding: str | None = None) -> None:
        self.name = "standard input" if path == "-" else path
        self.fraction = 0.0
        """How much has been read, where the size is known."""
        self.has_header = False
        self.is_regular = path != "-" and (os.path.isfile(path) or not os.path.exists(path))
        """Whether it can be read twice, unlike a pipe."""
        self._path, self._decimal, self._encoding = path, decimal, encoding

    def __iter__(self) -> Iterator[tuple[str, Row]]:
        with self._named_errors(), ExitStack() as stack:
            raw: Any = sys.stdin.buffer
            if self._path != "-":
                raw = stack.enter_context(open(self._path, "rb"))
            size = os.fstat(raw.fileno()).st_size if raw.seekable() else 0
            data = stack.enter_context(gzip.open(raw)) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            start, count = data.peek(512)[:512], 0
            if other := _OTHER_FORMATS.get(start[:4]):
                raise ValueError(f"this is {other}; save it as CSV, Parquet or .npy")
            if start.startswith((b"PAR1", b"\x93NUMPY")):
                copy = stack.enter_context(tempfile.NamedTemporaryFile())
                if not (in_place := data is raw and size and self._path != "-"):
                    shutil.copyfileobj(data, copy)
                    copy.flush()
                read, size = self._parquet if start.startswith(b"PAR1") else self._npy, 0
                rows = read(self._path if in_place else copy.name)
            else:
                rows = self._text(data, start)
            for count, row in enumerate(rows, 1):
                if size and count % 256 == 0:
                    self.fraction = raw.tell() / size
                yield row
            if not count:
                raise ValueError("there are no rows in it")

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ValueError(f"{self.name}: {error.strerror or error}") from None
        except (ValueError, EOFError, LookupError, zlib.error) as error:
            raise ValueError(f"{self.name}: {error}") from None

    def _text(self, data: Any, start: bytes) -> Iterator[tuple[str, Row]]:
        lines = _lines(data, self._encoding or _encoding_of(start))
        opening: list[Line] = []
        for number, line in lines:
            opening.append((number, line))
            if _has_content(line) or len(opening) > 1000:
                break
        lines = chain(opening, lines)
        if opening and _is_json(opening[-1][1]):
            yield from _json(line for line in lines if _has_content(line[1]))
            return
        table = TextTable(lines, self._decimal)
        self.has_header = table.header is not None
        for number, cells in table:
            row: Row
            if table.header or any(isinstance(cell, str) for cell in cells):
                row = dict(zip(table.header or map(str, range(len(cells))), cells, strict=True))
            else:
                row = [cell if isinstance(cell, float) else np.nan for cell in cells]
            yield f"line {number}", row

    def _npy(self, path: str) -> Iterator[tuple[str, Row]]:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        names = array.dtype.names
        if array.ndim not in (1, 2) or (not names and array.dtype.kind not in "biuf"):
            raise ValueError(f"expected rows of numbers, got {array.dtype} of shape {array.shape}")
        for index, values in enumerate(array):
            self.fraction = index / len(array)
            if names:
                yield f"row {index}", to_rows(dict(zip(names, values.tolist(), strict=True)))[0]
            else:
                yield f"row {index}", np.atleast_1d(values).astype(float).tolist()

    def _parquet(self, path: str) -> Iterator[tuple[str, Row]]:
        import pyarrow as pa  # slow to import, and seldom needed
        import pyarrow.parquet

        file, self.has_header = pyarrow.parquet.ParquetFile(path), True
        index = 0
        for batch in file.iter_batches(2000):
            # As text, times keep their nanoseconds and need no pandas.
            fields = [
                f.with_type(pa.string()) if pa.types.is_temporal(f.type) else f
                for f in batch.schema
            ]
            for values in batch.cast(pa.schema(fields)).to_pylist():
                self.fraction = index / file.metadata.num_rows
                yield f"row {index}", to_rows(values)[0]
                index += 1


def _encoding_of(start: bytes) -> str:
    for mark, encoding in _BOMS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def _lines(data: IO[bytes], encoding: str) -> Iterator[Line]:
    errors = "nncusum-windows" if encoding == "utf-8-sig" else "strict"
    text = io.TextIOWrapper(data, encoding, errors)
    for number, line in enumerate(iter(lambda: text.readline(MOST_BYTES), ""), 1):
        if "\0" in line:
            raise ValueError(f"line {number}: this is not text, Parquet or .npy")
        if len(line) >= MOST_BYTES:
            raise ValueError(f"line {number}: longer than {MOST_BYTES:,} characters")
        yield number, line.strip("\ufeff\x1a")


def _has_content(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith(("#", "//", "```"))


def _is_json(line: str) -> bool:
    """Unlike a row of units, such as [°C], or of ids, such as {3F2504E0}."""
    return bool(re.match(r'\s*(\{\s*("|\}|$)|\[\s*([-\d"\[\]{]|null|true|false|NaN|Inf|$))', line))


def _json(lines: Iterator[Line]) -> Iterator[tuple[str, Row]]:
    """JSON Lines, or one array of rows over many lines."""
    for count, (number, line) in enumerate(lines):
        whole = not count and line.strip().startswith("[") and not line.strip().endswith("]")
        text = bytearray(line.encode())
        for _, more in lines if whole else ():
            text += more.encode()
            if len(text) > MOST_BYTES:
                raise ValueError(f"line {number}: this array is too long; save it as JSON Lines")
        try:
            rows = json_rows(bytes(text))
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
        for index, row in enumerate(rows):
            yield f"row {index}" if whole else f"line {number}", row
