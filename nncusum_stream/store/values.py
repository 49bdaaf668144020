"""Structures as stored: MessagePack behind a format version and a checksum."""

from typing import Any, TypeVar

import msgspec

from nncusum_stream.detection.storage.envelope import DamagedError, seal, unseal

_Value = TypeVar("_Value")


def dump(value: Any) -> bytes:
    return seal(msgspec.msgpack.encode(value))


def load(kind: type[_Value], what: str, data: bytes) -> _Value:
    """Raises `DamagedError` or `NewerFormatError`."""
    try:
        return msgspec.msgpack.decode(unseal(what, data), type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise DamagedError(f"the stored {what} is damaged: {error}") from None
