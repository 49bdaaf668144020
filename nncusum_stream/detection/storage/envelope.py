"""What every stored value begins with: a mark, a format version and a checksum."""

import struct
import zlib

FORMAT = 2

_MAGIC = b"NNCS"
_HEADER = struct.Struct("<4sHI")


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
    return _HEADER.pack(_MAGIC, FORMAT, zlib.crc32(body)) + body


def format_of(what: str, data: bytes) -> int:
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise DamagedError(f"these bytes are not a stored {what}")
    version: int = _HEADER.unpack_from(data)[1]
    if version < 1:
        raise DamagedError(f"the stored {what} is damaged: there is no format {version}")
    check_format(version, what)
    return version


def unseal(what: str, data: bytes) -> bytes:
    """The body given to `seal`. Raises `DamagedError` or `NewerFormatError`."""
    format_of(what, data)
    body = data[_HEADER.size :]
    if zlib.crc32(body) != _HEADER.unpack_from(data)[2]:
        raise DamagedError(f"the stored {what} is damaged: its checksum does not match")
    return body
