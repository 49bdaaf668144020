"""The stored form of profiles and detectors: a version, a checksum, then safetensors."""

import json
import struct
import zlib
from typing import Any

import numpy as np
import safetensors.numpy

FORMAT = 1
Tree = dict[str, Any]
"""Nested dictionaries whose leaves are arrays or JSON values."""

_MAGIC = b"NNCS"
_HEADER = struct.Struct("<4sHI")
_OUTLINE = "outline"
_ARRAY = "$array"


class DamagedError(ValueError):
    """Stored bytes are not what was written."""


class NewerFormatError(ValueError):
    """Stored bytes come from a later release."""


def check_format(version: int, what: str) -> None:
    if version > FORMAT:
        raise NewerFormatError(
            f"the {what} has format {version} and this release reads up to {FORMAT}:"
            " upgrade nncusum-stream"
        )


def seal(body: bytes) -> bytes:
    """Put the format version and a checksum before any value that is to be stored."""
    return _HEADER.pack(_MAGIC, FORMAT, zlib.crc32(body)) + body


def unseal(kind: str, data: bytes) -> bytes:
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise DamagedError(f"these bytes are not a stored {kind}")
    _, version, checksum = _HEADER.unpack_from(data)
    check_format(version, kind)
    body = data[_HEADER.size :]
    if zlib.crc32(body) != checksum:
        raise DamagedError(f"the stored {kind} is damaged: its checksum does not match")
    return body


def pack(kind: str, tree: Tree) -> bytes:
    arrays: dict[str, Any] = {}

    def set_aside(array: object) -> object:
        if isinstance(array, np.generic):
            return array.item()
        if not isinstance(array, np.ndarray):
            raise TypeError(f"cannot store a {type(array).__name__}")
        arrays[name := str(len(arrays))] = np.ascontiguousarray(array)
        return {_ARRAY: name}

    outline = json.dumps({kind: tree}, default=set_aside, sort_keys=True).encode()
    body = safetensors.numpy.save({**arrays, _OUTLINE: np.frombuffer(outline, np.uint8)})
    return seal(body)


def unpack(kind: str, data: bytes) -> Tree:
    """The tree given to `pack`. Raises `DamagedError` or `NewerFormatError`."""
    body = unseal(kind, data)
    try:
        arrays = safetensors.numpy.load(body)
        return dict(
            json.loads(
                arrays[_OUTLINE].tobytes(),
                object_hook=lambda node: arrays[node[_ARRAY]].copy() if _ARRAY in node else node,
            )[kind]
        )
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise DamagedError(f"these bytes are not a stored {kind}") from error
