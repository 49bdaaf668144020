"""A tree as bytes: its arrays as safetensors, beside a JSON outline of the rest."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import safetensors.numpy

from nncusum_stream.detection.storage.envelope import DamagedError, seal, unseal
from nncusum_stream.detection.storage.trees import Tree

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
    return seal(safetensors.numpy.save({**arrays, _OUTLINE: np.frombuffer(outline, np.uint8)}))


def unpack(what: str, data: bytes) -> Tree:
    """The tree given to `pack`. Raises `DamagedError` or `NewerFormatError`."""
    body = unseal(what, data)
    try:
        arrays = safetensors.numpy.load(body)

        def put_back(node: Tree) -> Any:
            return arrays[node[_ARRAY]].copy() if _ARRAY in node else node

        return dict(json.loads(arrays[_OUTLINE].tobytes(), object_hook=put_back)[what])
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise DamagedError(f"these bytes are not a stored {what}") from error


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Around the use of an unpacked tree, which may lack a part or have one of another kind."""
    try:
        yield
    except (KeyError, IndexError, TypeError) as error:
        raise DamagedError(f"the stored {what} is damaged: {error!r}") from error
