"""A tree as bytes: its arrays as safetensors, beside a JSON outline of the rest."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import safetensors.numpy

from nncusum_stream.serde import migration
from nncusum_stream.serde.envelope import (
    FORMAT,
    StorageError,
    UnreadableError,
    seal,
    unseal,
)
from nncusum_stream.serde.trees import Tree

_OUTLINE = "outline"
_ARRAY = "$array"


def pack(what: str, tree: Tree) -> bytes:
    arrays: dict[str, Any] = {}

    def set_aside(array: object) -> object:
        if isinstance(array, np.generic):
            return array.item()
        if not isinstance(array, np.ndarray):
            raise TypeError(f"cannot store a {type(array).__name__}")
        name = str(len(arrays))
        arrays[name] = np.ascontiguousarray(array)
        return {_ARRAY: name}

    outline = json.dumps({what: tree}, default=set_aside, sort_keys=True).encode()
    return seal(safetensors.numpy.save({**arrays, _OUTLINE: as_array(outline)}))


def unpack(what: str, data: bytes, today: migration.MigrationContext | None = None) -> Tree:
    """The tree given to `pack`, in today's format. Raises `StorageError`.

    A profile or a detector needs `today`, in case it is of an earlier format.
    """
    version, body = unseal(what, data)
    with reading(what):
        if wrapped := migration.wrapped_profile(version, body):
            return unpack(what, wrapped.profile, today) | wrapped.additions
        outline = _outline(body)
        if what not in outline:
            raise UnreadableError(f"these bytes are not a stored {what}")
        if version < FORMAT:
            return migration.upgraded_tree(what, version, outline[what], data, today)
        return dict(outline[what])


def as_array(data: bytes) -> Any:
    """Bytes as a leaf of a tree."""
    return np.frombuffer(data, np.uint8)


def _outline(body: bytes) -> Tree:
    arrays = safetensors.numpy.load(body)

    def put_back(node: Tree) -> Any:
        return arrays[node[_ARRAY]].copy() if _ARRAY in node else node

    return dict(json.loads(arrays[_OUTLINE].tobytes(), object_hook=put_back))


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turns any failure to use an intact value into an `UnreadableError`."""
    try:
        yield
    except StorageError:
        raise
    except Exception as error:
        raise UnreadableError(f"the stored {what} cannot be loaded: {error!r:.200}") from error
