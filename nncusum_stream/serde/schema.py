"""The schema declares every stored field's name: in profiles, detectors, Redis and topics.

`schemas/` has a TOML file for each folder of the package, and each table there is one record type:

- `class` is where the code keeps it. Moving or renaming a class changes only this.
- `fields` are its stored names. For a field that has another name in the code, write
  "stored_name=attribute". Neither kind of rename changes a stored byte.
- `written_by_hand` are further names, which the class's own `to_tree` or `to_bytes` writes.

Any other change is a new format: see "Changing what is stored" in CONTRIBUTING.md.
"""

import tomllib
from functools import cache
from importlib.resources import files
from typing import NamedTuple


class RecordType(NamedTuple):
    """A RecordType is one table of the schema."""

    name: str
    path: str  # of its class, within the package
    stored_names: dict[str, str]  # by attribute, in stored order
    written_by_hand: list[str]


@cache
def record_types() -> dict[str, RecordType]:
    """Return every record type, by name."""
    texts = (file.read_text("utf-8") for file in (files(__package__) / "schemas").iterdir())
    tables = tomllib.loads("\n".join(sorted(texts)))  # as one text, so a repeated name is refused
    return {name: parse_record_type(name, table) for name, table in tables.items()}


def parse_record_type(name: str, table: dict[str, str]) -> RecordType:
    """Return the record type that a TOML table declares.

    >>> parse_record_type("sums", {"class": "a.B", "fields": "count sum=total"}).stored_names
    {'count': 'count', 'total': 'sum'}
    """
    entries = (entry.partition("=") for entry in table["fields"].split())
    names = {attribute or stored: stored for stored, _, attribute in entries}
    return RecordType(name, table["class"], names, table.get("written_by_hand", "").split())


def stored_names(record_type: str) -> dict[str, str]:
    """Return the `rename` option for that record type's `msgspec.Struct`."""
    return record_types()[record_type].stored_names


def record_type_of(kind: type) -> RecordType:
    """Return the record type of a class, or else of its nearest base class."""
    for base in kind.__mro__:
        if record_type := _by_path().get(f"{base.__module__}.{base.__qualname__}"):
            return record_type
    raise TypeError(f"serde/schemas/ does not declare {kind.__module__}.{kind.__qualname__}")


@cache
def _by_path() -> dict[str, RecordType]:
    return {f"nncusum_stream.{record.path}": record for record in record_types().values()}
