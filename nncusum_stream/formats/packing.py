"""The common records straight to a row of float64 bytes, with no Python work per value."""

import math
import struct
from operator import itemgetter
from types import NoneType
from typing import Any

from nncusum_stream.detection.limits import MOST_FEATURES
from nncusum_stream.formats.layout import Layout
from nncusum_stream.formats.rows import LONGEST_NAME

_FLAT = {float, int, bool, str, NoneType}


class Packer:
    """Packs a parsed array, or a flat object that has every feature.

    It gives the bytes of `layout.vector` for the record's one row, or None to leave the parsed
    value to `rows_in`, which alone says what is wrong with one.
    """

    def __init__(self, layout: Layout) -> None:
        self._usable, self._width = not layout.categories, len(layout.numbers)
        self._pack = struct.Struct(f"{self._width}d").pack
        first, *others = layout.numbers or [""]
        self._pick = itemgetter(first, *others) if others else lambda row: [row[first]]

    def __call__(self, parsed: Any) -> bytes | None:
        if not self._usable or type(parsed) not in (list, tuple, dict):
            return None
        try:
            if type(parsed) is dict:
                if len(parsed) > self._width and not _is_flat(parsed):
                    return None
                parsed = self._pick(parsed)
            try:
                return self._pack(*parsed)
            except struct.error:
                return self._pack(*[math.nan if cell is None else cell for cell in parsed])
        except (KeyError, struct.error):
            return None


def _is_flat(row: dict[str, Any]) -> bool:
    """Whether its other fields, too, are within every limit."""
    small = len(row) <= MOST_FEATURES and max(map(len, row)) <= LONGEST_NAME
    return small and _FLAT.issuperset(map(type, row.values()))
