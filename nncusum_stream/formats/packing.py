"""The common records straight to a row of float64 bytes, with no Python work per value."""

import math
import struct
from collections.abc import Callable, Iterable
from functools import lru_cache
from operator import itemgetter
from types import NoneType
from typing import Any, NamedTuple

from nncusum_stream.limits import MOST_FEATURES
from nncusum_stream.tabular.cells import LONGEST_NAME, to_cell
from nncusum_stream.tabular.labels import TIME
from nncusum_stream.tabular.layout import Layout

_FLAT = {float, int, bool, str, NoneType}
_MOST_LABELS = 200  # whose flags are kept


class _Others(NamedTuple):
    """An object's fields that are not numbers of the layout. Most have those of the last one."""

    beside: tuple[str, ...]  # all of its fields
    names: list[str]
    unknown: list[str]
    fit: bool


class Packer:
    """Packs a parsed array, or a flat object that has every feature.

    It gives the bytes of `layout.vector` for the record's one row, or None to leave the parsed
    value to `Shaping`, which alone says what is wrong with one.
    """

    def __init__(self, layout: Layout, on_unknown: Callable[[Iterable[str]], None]) -> None:
        """`on_unknown` is given the fields of a packed record that the reference did not have."""
        self._layout, self._width = layout, len(layout.numbers)
        self._numbers, self._on_unknown = set(layout.numbers), on_unknown
        self._others = _Others((), [], [], False)
        self._pack = struct.Struct(f"{self._width}d").pack
        names = layout.numbers
        self._pick = itemgetter(*names) if self._width > 1 else lambda row: [row[n] for n in names]
        self._flags = lru_cache(_MOST_LABELS, typed=True)(self._packed_flags)

    def __call__(self, parsed: Any) -> bytes | None:
        try:
            if type(parsed) is dict:
                if len(parsed) > self._width or self._layout.categories:
                    return self._with_other_fields(parsed)
                return self._packed(self._pick(parsed))
            if type(parsed) in (list, tuple) and not self._layout.categories:
                return self._packed(parsed)
        except (KeyError, struct.error):
            pass
        return None

    def _packed(self, cells: Any) -> bytes:
        try:
            return self._pack(*cells)
        except struct.error:
            return self._pack(*[math.nan if cell is None else cell for cell in cells])

    def _with_other_fields(self, row: dict[str, Any]) -> bytes | None:
        """Those, too, must be flat and within every limit."""
        packed = self._packed(self._pick(row))
        if (names := tuple(row)) != self._others.beside:
            self._others = self._others_among(names)
        _, others, unknown, fit = self._others
        if not fit:
            return None
        for name in others:
            if type(row[name]) not in _FLAT:
                return None
        for field in self._layout.categories:
            packed += self._flags(field, row[field])
        if unknown:
            self._on_unknown(unknown)
        return packed

    def _others_among(self, names: tuple[str, ...]) -> _Others:
        others = [name for name in names if name not in self._numbers]
        unknown = self._layout.unknown_in(dict.fromkeys(others))
        is_small = len(names) <= MOST_FEATURES and max(map(len, others), default=0) <= LONGEST_NAME
        return _Others(names, others, unknown, is_small and TIME not in others)

    def _packed_flags(self, field: str, value: Any) -> bytes:
        flags = self._layout.flags(field, to_cell(value))
        return struct.pack(f"{len(flags)}d", *flags)


class ReadingsPacker:
    """As `Packer`, for a row of readings that has every feature, in a layout of numbers alone."""

    def __init__(self, layout: Layout, on_unknown: Callable[[Iterable[str]], None]) -> None:
        self._layout, self._on_unknown = layout, on_unknown
        self._pack = struct.Struct(f"{len(layout.numbers)}d").pack
        self._plan = lru_cache(_MOST_LABELS)(self._plan_for)

    def __call__(self, row: dict[str, Any]) -> bytes | None:
        series, unknown = self._plan(tuple(row))
        if not series:
            return None
        try:
            packed = self._pack(*map(row.__getitem__, series))
        except struct.error:
            return None
        if unknown:
            self._on_unknown(unknown)
        return packed

    def _plan_for(self, names: tuple[str, ...]) -> tuple[list[Any], list[str]]:
        """Each feature's series, as far as there are any, and the fields that are unknown."""
        layout = self._layout
        by_feature = {} if layout.categories else layout.by_feature({name: name for name in names})
        series = [by_feature[name] for name in layout.numbers if name in by_feature]
        return series, layout.unknown_in(dict.fromkeys(names))
