"""What every kind of file is read as."""

from typing import Any, NamedTuple

from nncusum_stream.detection.fields.rows import Row


class Placed(NamedTuple):
    place: str
    row: Row
    key: str | None = None


class Part(NamedTuple):
    place: str  # such as "line 17"
    value: Any  # as a record's is decoded
    text: bytes | None = None  # as it was written, if that is JSON
