"""Finding the fields that a user names, for keys and for `--where`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache
from typing import Self

from nncusum_stream.formats.conditions import Condition
from nncusum_stream.tabular.cells import Cell, as_text, fold, to_number

Fields = Mapping[str, Cell]

_WRAPPERS = re.compile(r"(payload\.)?(after\.)?(tags\.|labels\.)?")


@cache
def spellings(field: str) -> tuple[str, ...]:
    """With and without the path of an envelope.

    >>> spellings("payload.device")[:2]
    ('payload.device', 'device')
    """
    inner = _WRAPPERS.sub("", field, count=1)
    wrapped = (f"{path}.{inner}" for path in ("payload", "payload.after", "after"))
    return tuple(dict.fromkeys([field, inner, *wrapped]))


def find(fields: Fields, field: str) -> str | None:
    """The name under which a field is there. Letter case is overlooked."""
    for name in spellings(field):
        if name in fields:
            return name
    folded = fold(field)
    return next((name for name in fields if fold(name) == folded), None)


def key_from(fields: Fields, key_fields: Sequence[str]) -> str | None:
    """None unless each has a value.

    >>> key_from({"site": "north", "line": 2.0}, ["site", "line"])
    'north/2'
    """
    parts = []
    for field in key_fields:
        name = find(fields, field)
        if not (name and (part := as_text(fields[name]))):
            return None
        parts.append(part)
    if len(parts) == 1:
        return parts[0]
    return "/".join(part.replace("\\", "\\\\").replace("/", "\\/") for part in parts)


@dataclass(frozen=True)
class Where:
    """Each field must have one of its `wanted` values, and none of its `unwanted` ones."""

    wanted: dict[str, list[str]]
    unwanted: dict[str, list[str]]

    @classmethod
    def parse(cls, conditions: Sequence[str]) -> Self:
        where = cls({}, {})
        for field, value, is_wanted in map(Condition.parse, conditions):
            (where.wanted if is_wanted else where.unwanted).setdefault(field, []).append(value)
        return where

    def __bool__(self) -> bool:
        return bool(self.wanted or self.unwanted)

    @property
    def fields(self) -> list[str]:
        return [*self.wanted, *self.unwanted]

    def holds(self, fields: Fields) -> bool:
        if any(_is_among(fields, field, values) for field, values in self.unwanted.items()):
            return False
        return all(_is_among(fields, field, values) for field, values in self.wanted.items())

    def on(self, fields: Fields) -> "Where":
        """Only the conditions on fields that are there."""
        return Where({f: v for f, v in self.wanted.items() if find(fields, f)}, self.unwanted)


def _is_among(fields: Fields, field: str, values: Sequence[str]) -> bool:
    if (name := find(fields, field)) is None:
        return False
    cell = fields[name]
    text = as_text(cell) or ""
    return any(
        text == value or cell == to_number(value) or ("*" in value and fnmatchcase(text, value))
        for value in values
    )
