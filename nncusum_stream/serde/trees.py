"""Typed values as plain trees and back, so that no dataclass needs storage code of its own."""

from collections.abc import Callable
from dataclasses import field, fields, is_dataclass, replace
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from nncusum_stream.serde.envelope import UnreadableError
from nncusum_stream.serde.schema import record_type_of

Tree = dict[str, Any]
"""Nested dictionaries and lists whose leaves are arrays or JSON values."""

_Value = TypeVar("_Value")
_SUPPLIED = "supplied"


def supplied() -> Any:
    """Declares a field that is not stored, being code or shared. `from_tree` is given it."""
    return field(metadata={_SUPPLIED: True}, repr=False)


def to_tree(value: Any) -> Any:
    """Dataclasses and named tuples become dictionaries, with the names of `schemas/`."""
    if (names := _stored_fields(type(value))) is not None:
        return {stored: to_tree(getattr(value, name)) for name, stored in names.items()}
    if isinstance(value, list | tuple):
        return [to_tree(item) for item in value]
    return value


def from_tree(kind: type[_Value], tree: Tree, /, **given: Any) -> _Value:
    """The value of this class, by its annotations. `given` has its `supplied` fields by name."""
    names, hints = _stored_fields(kind) or {}, _hints(kind)
    values = {name: _read(hints[name], tree[stored], given) for name, stored in names.items()}
    if is_dataclass(kind):
        values |= {f.name: given[f.name] for f in fields(kind) if f.metadata.get(_SUPPLIED)}
    return kind(**values)


def shaped_like(fresh: Any, tree: Any) -> Any:
    """A stored state, in the classes of a fresh one.

    Kernels do not check bounds, so every array must have the fresh one's shape and type.
    """
    if (names := _stored_fields(type(fresh))) is not None:
        values = {name: shaped_like(getattr(fresh, name), tree[key]) for name, key in names.items()}
        return fresh._replace(**values) if isinstance(fresh, tuple) else replace(fresh, **values)  # type: ignore[attr-defined]
    if _outline(tree) != _outline(fresh):
        raise UnreadableError("the stored detector does not fit its profile")
    if isinstance(fresh, list):
        return list(map(shaped_like, fresh, tree))
    return tree


def array_bytes(tree: Any) -> int:
    if isinstance(tree, dict | list):
        return sum(map(array_bytes, tree.values() if isinstance(tree, dict) else tree))
    return tree.nbytes if isinstance(tree, np.ndarray) else 0


def _outline(value: Any) -> object:
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype
    return len(value) if isinstance(value, list) else type(value)


def _read(annotation: Any, node: Any, given: dict[str, Any]) -> Any:
    if node is None:
        return None
    if get_origin(annotation) is UnionType:
        [annotation] = (kind for kind in get_args(annotation) if kind is not NoneType)
    if (sequence := get_origin(annotation)) in (list, tuple):
        return sequence(_read(get_args(annotation)[0], item, given) for item in node)
    if isinstance(annotation, type) and _stored_fields(annotation) is not None:
        return from_tree(annotation, node, **given)
    return node


def _find_stored_fields(kind: type) -> dict[str, str] | None:
    """The stored name of each attribute. None for a class that has no fields."""
    if is_dataclass(kind):
        attributes = {f.name for f in fields(kind) if not f.metadata.get(_SUPPLIED)}
    elif hasattr(kind, "_fields"):
        attributes = set(kind._fields)
    else:
        return None
    declared = record_type_of(kind).stored_names
    if unmatched := attributes ^ declared.keys():
        raise TypeError(f"the schema and {kind.__name__} differ in {', '.join(sorted(unmatched))}")
    return declared


_stored_fields: Callable[[type], dict[str, str] | None] = cache(_find_stored_fields)
_hints: Callable[[type], dict[str, Any]] = cache(get_type_hints)
