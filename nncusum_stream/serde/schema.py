"""The stored name of each field, as `schema.toml` declares it."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import NamedTuple


class RecordType(NamedTuple):
    """One table of the schema."""

    name: str
    path: str  # of its class, within the package
    stored_names: dict[str, str]  # by attribute, in stored order
    written_by_hand: list[str]


@cache
def record_types() -> dict[str, RecordType]:
    """Every record type, by name."""
    tables = tomllib.loads((files(__package__) / "schema.toml").read_text("utf-8"))
    return {name: parse_record_type(name, table) for name, table in tables.items()}


def parse_record_type(name: str, table: dict[str, str]) -> RecordType:
    """
    >>> parse_record_type("sums", {"class": "a.B", "fields": "count sum=total"}).stored_names
    {'count': 'count', 'total': 'sum'}
    """
    entries = (entry.partition("=") for entry in table["fields"].split())
    names = {attribute or stored: stored for stored, _, attribute in entries}
    return RecordType(name, table["class"], names, table.get("written_by_hand", "").split())


def stored_names(record_type: str) -> dict[str, str]:
    """The `rename` option for that record type's `msgspec.Struct`."""
    return record_types()[record_type].stored_names


def record_type_of(kind: type) -> RecordType:
    """The record type of a class, or else of its nearest base class."""
    for base in kind.__mro__:
        if found := _by_path().get(f"{base.__module__}.{base.__qualname__}"):
            return found
    raise TypeError(f"schema.toml does not declare {kind.__module__}.{kind.__qualname__}")


@cache
def _by_path() -> dict[str, RecordType]:
    return {f"nncusum_stream.{each.path}": each for each in record_types().values()}
