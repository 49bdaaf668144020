"""These functions turn typed values into plain trees and back, so no class needs storage code.

A dataclass or a named tuple becomes a dictionary, keyed by the stored names in `schemas/`.
"""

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
    """Declare a field that `to_tree` leaves out, and that the caller supplies to `from_tree`."""
    return field(metadata={_SUPPLIED: True}, repr=False)


def to_tree(value: Any) -> Any:
    """Return a value as a tree. Its arrays are shared, not copied."""
    if (names := _stored_fields(type(value))) is not None:
        return {stored: to_tree(getattr(value, name)) for name, stored in names.items()}
    if isinstance(value, list | tuple):
        return [to_tree(item) for item in value]
    return value


def from_tree(kind: type[_Value], tree: Tree, /, **unstored: Any) -> _Value:
    """Build a `kind` from a tree, by its annotations. The keywords are its `supplied` fields."""
    names = _stored_fields(kind) or {}
    hints = _hints(kind)
    values = {name: _from_node(hints[name], tree[key], unstored) for name, key in names.items()}
    if is_dataclass(kind):
        values |= {f.name: unstored[f.name] for f in fields(kind) if f.metadata.get(_SUPPLIED)}
    return kind(**values)


def from_tree_like(fresh: Any, tree: Any) -> Any:
    """Build a state from a tree, with the classes and the array shapes of a `fresh` state.

    Compiled code checks no bounds, so an array of another shape or type raises `UnreadableError`.
    """
    if (names := _stored_fields(type(fresh))) is not None:
        values = {
            name: from_tree_like(getattr(fresh, name), tree[key]) for name, key in names.items()
        }
        return type(fresh)(**values) if isinstance(fresh, tuple) else replace(fresh, **values)
    if _signature(tree) != _signature(fresh):
        raise UnreadableError("the stored detector does not fit its profile")
    if isinstance(fresh, list):
        return list(map(from_tree_like, fresh, tree))
    return tree


def array_bytes(tree: Any) -> int:
    """Return the total size of the arrays in a tree."""
    if isinstance(tree, dict | list):
        return sum(map(array_bytes, tree.values() if isinstance(tree, dict) else tree))
    return tree.nbytes if isinstance(tree, np.ndarray) else 0


def _signature(value: Any) -> object:
    """Return what a stored value must have in common with a fresh one."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype
    return len(value) if isinstance(value, list) else type(value)


def _from_node(annotation: Any, node: Any, unstored: dict[str, Any]) -> Any:
    """Build one field's value from its annotation. A sequence's items must all have one type."""
    if node is None:
        return None
    if get_origin(annotation) is UnionType:
        [annotation] = (kind for kind in get_args(annotation) if kind is not NoneType)
    if (sequence := get_origin(annotation)) in (list, tuple):
        item_type = get_args(annotation)[0]
        return sequence(_from_node(item_type, item, unstored) for item in node)
    if isinstance(annotation, type) and _stored_fields(annotation) is not None:
        return from_tree(annotation, node, **unstored)
    return node


def _find_stored_fields(kind: type) -> dict[str, str] | None:
    """Return the stored name of each attribute, or None for a class that has no fields."""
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
