"""What every kind of file is read as."""

from typing import Any, NamedTuple

from nncusum_stream.tabular.rows import Row


class LocatedRow(NamedTuple):
    place: str
    row: Row
    key: str | None = None


class FilePart(NamedTuple):
    place: str  # such as "line 17"
    value: Any  # as a record's is decoded
    text: bytes | None = None  # as it was written, if that is JSON
