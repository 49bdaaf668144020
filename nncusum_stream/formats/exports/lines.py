"""A text file's lines, in whichever encoding it has."""

import codecs
import io
from collections.abc import Iterator
from typing import IO

from nncusum_stream.tabular.rows import MOST_BYTES

Line = tuple[int, str]

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 can only be in names and labels. Read them as Windows-1252."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("nncusum-windows", _as_windows)


def as_text(data: IO[bytes], start: bytes, encoding: str | None) -> IO[str]:
    """`start` is its first bytes. Closing the text closes the data."""
    encoding = encoding or _encoding_of(start)
    return io.TextIOWrapper(
        data, encoding, "nncusum-windows" if encoding == "utf-8-sig" else "strict"
    )


def numbered(text: IO[str], longest: int = MOST_BYTES) -> Iterator[Line]:
    for number, line in enumerate(iter(lambda: text.readline(longest), ""), 1):
        if "\0" in line:
            raise ValueError(f"line {number}: this is not text, a workbook, Parquet or .npy")
        if len(line) >= longest:
            raise ValueError(f"line {number}: longer than {longest:,} characters")
        yield number, line.strip("\ufeff\x1a")


def has_content(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith(("#", "//", "```"))


def _encoding_of(start: bytes) -> str:
    for mark, encoding in _BOMS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"
