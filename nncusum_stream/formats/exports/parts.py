"""Every kind of file is read as `FilePart`s, which then become `LocatedRow`s."""

from typing import Any, NamedTuple

from nncusum_stream.tabular.rows import Row


class LocatedRow(NamedTuple):
    """A LocatedRow is a row with its place in the file and the key of its stream."""

    place: str
    row: Row
    key: str | None = None


class FilePart(NamedTuple):
    """A FilePart is a piece of a file that corresponds to one Kafka record."""

    place: str  # such as "line 17"
    value: Any  # of the types that a record's value is decoded to
    text: bytes | None = None  # as it was written, if that is JSON
