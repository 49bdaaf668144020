"""The common records straight to a row of float64 bytes, with no Python work per value."""

import math
import struct
from operator import itemgetter
from typing import Any

import msgspec

from nncusum_stream.detection.limits import MOST_FEATURES
from nncusum_stream.formats.layout import Layout
from nncusum_stream.formats.rows import LONGEST_NAME, MOST_CONTAINERS

_FLAT = msgspec.json.Decoder(list[float | None] | dict[str, float | bool | str | None])


class Packer:
    """Reads float32, a JSON array, or a flat JSON object that has every feature.

    It gives the bytes of `layout.vector` for the record's one row, or None to leave the record
    to `Decoder`, which alone says what is wrong with one.
    """

    def __init__(self, layout: Layout, encoding: str) -> None:
        width = len(layout.numbers)
        self._pack = struct.Struct(f"{width}d").pack
        self._singles = struct.Struct(f"<{width}f") if encoding == "float32" else None
        first, *others = layout.numbers or [""]
        self._pick = itemgetter(first, *others) if others else lambda row: [row[first]]
        # Under this length a record can pass no limit on its size.
        self._longest = 0 if layout.categories else MOST_CONTAINERS

    def __call__(self, value: bytes | None) -> bytes | None:
        if not value or len(value) > self._longest:
            return None
        try:
            if self._singles:
                return self._pack(*self._singles.unpack(value))
            row: Any = _FLAT.decode(value)
            if type(row) is dict:
                if len(row) > MOST_FEATURES or max(map(len, row), default=0) > LONGEST_NAME:
                    return None
                row = self._pick(row)
            try:
                return self._pack(*row)
            except struct.error:
                return self._pack(*[math.nan if cell is None else cell for cell in row])
        except (msgspec.DecodeError, UnicodeDecodeError, KeyError, struct.error):
            return None
