"""The common records straight to a row of float64 bytes, with no Python work per value."""

import math
import struct
from collections.abc import Callable, Iterable
from operator import itemgetter
from types import NoneType
from typing import Any

from nncusum_stream.detection.fields.cells import LONGEST_NAME
from nncusum_stream.detection.fields.labels import TIME
from nncusum_stream.detection.fields.layout import Layout
from nncusum_stream.detection.limits import MOST_FEATURES

_FLAT = {float, int, bool, str, NoneType}


class Packer:
    """Packs a parsed array, or a flat object that has every feature.

    It gives the bytes of `layout.vector` for the record's one row, or None to leave the parsed
    value to `Shaping`, which alone says what is wrong with one.
    """

    def __init__(self, layout: Layout, on_unknown: Callable[[Iterable[str]], None]) -> None:
        """`on_unknown` is given the fields of a packed record that the reference did not have."""
        self._known, self._on_unknown = layout.known - {TIME}, on_unknown
        self._usable, self._width = not layout.categories, len(layout.numbers)
        self._pack = struct.Struct(f"{self._width}d").pack
        first, *others = layout.numbers or [""]
        self._pick = itemgetter(first, *others) if others else lambda row: [row[first]]

    def __call__(self, parsed: Any) -> bytes | None:
        if not self._usable or type(parsed) not in (list, tuple, dict):
            return None
        try:
            if type(parsed) is dict:
                if len(parsed) > self._width:
                    return self._with_other_fields(parsed)
                parsed = self._pick(parsed)
            return self._packed(parsed)
        except (KeyError, struct.error):
            return None

    def _packed(self, cells: Any) -> bytes:
        try:
            return self._pack(*cells)
        except struct.error:
            return self._pack(*[math.nan if cell is None else cell for cell in cells])

    def _with_other_fields(self, row: dict[str, Any]) -> bytes | None:
        """Those, too, must be flat and within every limit."""
        packed = self._packed(self._pick(row))
        if len(row) > MOST_FEATURES or not _FLAT.issuperset(map(type, row.values())):
            return None
        if not self._known.issuperset(row):
            unknown = sorted(row.keys() - self._known)
            if TIME in unknown or max(map(len, unknown)) > LONGEST_NAME:
                return None
            self._on_unknown(unknown)
        return packed
