"""`python -m tests.serde.schema` writes the snapshot of a format that is not released yet."""

import json
from pathlib import Path
from pkgutil import resolve_name
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import msgspec
import numpy as np

from nncusum_stream.serde.envelope import FORMAT
from nncusum_stream.serde.schema import record_type_of, record_types

SNAPSHOT = Path(__file__).parents[1] / f"fixtures/format-{FORMAT}/schema.json"


def class_of(record_type):
    module, _, name = record_type.path.rpartition(".")
    return resolve_name(f"nncusum_stream.{module}:{name}")


def described(annotation):
    """Describe a type without naming a class. A class that the schema lacks raises `TypeError`."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if np.ndarray in (origin, annotation) or "NDArray" in repr(origin):
        return "array"
    if origin is Annotated:
        return described(arguments[0])
    if origin is Literal:
        return " | ".join(map(repr, arguments))
    if origin in (Union, UnionType):
        return " | ".join(sorted(map(described, arguments)))
    if origin:
        return f"{origin.__name__}[{', '.join(described(a) for a in arguments if a is not ...)}]"
    if annotation is Any or annotation.__module__ == "builtins":
        return annotation.__name__
    return record_type_of(annotation).name


def schema():
    """Return each record type's stored names in order, with their types."""
    fields_by_type = {}
    for name, record_type in record_types().items():
        kind = class_of(record_type)
        hints = get_type_hints(kind)
        names = record_type.stored_names.items()
        fields = [f"{stored}: {described(hints[attribute])}" for attribute, stored in names]
        if issubclass(kind, msgspec.Struct) and kind.__struct_config__.array_like:
            fields.insert(0, "(stored as a list)")
        fields_by_type[name] = fields + record_type.written_by_hand
    return fields_by_type


if __name__ == "__main__":
    SNAPSHOT.parent.mkdir(exist_ok=True)
    tables = sorted(schema().items())
    lines = [f"  {json.dumps(name)}: {json.dumps(fields)}" for name, fields in tables]
    SNAPSHOT.write_text("{\n" + ",\n".join(lines) + "\n}\n")
