"""Kafka's record batches, made safe for a client to parse.

A compressed batch is unpacked here, within a bound. One that exceeds it becomes a single record,
which is a dead letter that holds the batch. The layout is that of message format 2.
"""

import gzip
import io
import struct
from collections import deque
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import lz4.frame
import zstandard
from aiokafka.codec import snappy_decode
from aiokafka.record.default_records import DefaultRecordBatch
from aiokafka.record.util import decode_varint, encode_varint
from crc32c import crc32c

from nncusum_stream.formats.records import UNREADABLE_HEADER

# By judgement.
MOST_UNPACKED = 64 << 20  # bytes in one batch
MOST_RECORDS = 500_000
FETCH_MEMORY = 64 << 20  # beyond which a fetch's other batches are left for the next
_RECORD_MEMORY = 300  # bytes for a parsed record, beside its key and value

_START = struct.Struct(">qiibI")
_HEADER = struct.Struct(">qiibIhiqqqhii")
_UNCOUNTED = 12  # bytes at the start that a batch's length leaves out
_CODEC = 0b111
_READERS: dict[int, Callable[[bytes], Any]] = {
    1: lambda data: gzip.GzipFile(fileobj=io.BytesIO(data)),
    2: lambda data: io.BytesIO(snappy_decode(data)),  # which grows about twentyfold at most
    3: lambda data: lz4.frame.LZ4FrameFile(io.BytesIO(data)),
    4: lambda data: zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True),
}
_PIECE = 1 << 20


class _Header(NamedTuple):
    base_offset: int
    length: int
    leader_epoch: int
    magic: int
    checksum: int
    attributes: int
    last_offset_delta: int
    first_timestamp: int
    max_timestamp: int
    producer_id: int
    producer_epoch: int
    base_sequence: int
    records: int


class _CorruptBatchError(Exception):
    pass


def unpacked(data: bytes, room: int) -> tuple[bytes, int]:
    """The first batches, until they have taken up the `room` in bytes, and what is left of that."""
    kept: list[bytes] = []
    for batch in _whole_batches(data):
        if room <= 0:
            return b"".join(kept), room
        if (
            len(batch) >= _HEADER.size
            and (header := _Header(*_HEADER.unpack_from(batch))).magic == 2
        ):
            batch = _safe(header, batch)
            room -= _RECORD_MEMORY * _Header(*_HEADER.unpack_from(batch)).records
        kept.append(batch)
        room -= len(batch)
    return b"".join(kept) or data, room


def _whole_batches(data: bytes) -> Iterator[bytes]:
    """A broker may cut the last one short."""
    at = 0
    while at + _START.size <= len(data):
        end = at + _UNCOUNTED + _START.unpack_from(data, at)[1]
        if not at + _START.size <= end <= len(data):
            return
        yield data[at:end]
        at = end


def _safe(header: _Header, batch: bytes) -> bytes:
    is_plain = not header.attributes & _CODEC and header.records <= MOST_RECORDS
    if is_plain and _has_sound_names(batch):
        return batch
    if crc32c(batch[_START.size :]) != header.checksum:
        return batch  # damaged on its way, so the client is to refuse it
    try:
        body = _body(header, batch[_HEADER.size :])
    except _CorruptBatchError as error:
        return _sealed(header._replace(records=1), _record_of(header, batch, str(error)))
    plain = _sealed(header, body)
    return plain if _has_sound_names(plain) else _sealed(header, _with_sound_names(body))


def _body(header: _Header, packed: bytes) -> bytes:
    if header.records > MOST_RECORDS:
        raise _CorruptBatchError(f"has more than {MOST_RECORDS:,} records")
    if not (codec := header.attributes & _CODEC):
        return packed
    pieces, size = [], 0
    try:
        reader: IO[bytes] = _READERS[codec](packed)
        while size <= MOST_UNPACKED and (piece := reader.read(_PIECE)):
            pieces.append(piece)
            size += len(piece)
    except Exception:  # each codec has errors of its own
        raise _CorruptBatchError("cannot be unpacked") from None
    if size > MOST_UNPACKED:
        raise _CorruptBatchError(f"unpacks to more than {MOST_UNPACKED:,} bytes")
    return b"".join(pieces)


def _sealed(header: _Header, body: bytes) -> bytes:
    """As a batch that is not compressed."""
    length = _HEADER.size + len(body) - _UNCOUNTED
    header = header._replace(length=length, attributes=header.attributes & ~_CODEC)
    checksum = crc32c(body, crc32c(_HEADER.pack(*header)[_START.size :]))
    return _HEADER.pack(*header._replace(checksum=checksum)) + body


def _record_of(header: _Header, batch: bytes, fault: str) -> bytes:
    """One that stands for the whole batch, at its last offset."""
    last = header.base_offset + header.last_offset_delta
    words = f"the batch of offsets {header.base_offset} to {last} {fault}"
    record = b"\0" + _varint(0) + _varint(header.last_offset_delta) + _varint(-1) + _sized(batch)
    return _sized(record + _varint(1) + _sized(UNREADABLE_HEADER.encode()) + _sized(words.encode()))


def _varint(number: int) -> bytes:
    encoded = bytearray()
    encode_varint(number, encoded.append)
    return bytes(encoded)


def _sized(data: bytes) -> bytes:
    return _varint(len(data)) + data


def _has_sound_names(batch: bytes) -> bool:
    """Whether the names of its records' headers are UTF-8. Other faults are for the client."""
    try:
        deque(DefaultRecordBatch(batch), 0)
    except Exception as error:  # a wrong byte may lead the parser into anything
        return not isinstance(error, UnicodeDecodeError)
    return True


def _with_sound_names(body: bytes) -> bytes:
    """Each stray byte becomes a question mark, so that no length changes."""
    mended, at = bytearray(body), 0

    def number() -> int:
        nonlocal at
        value, at = decode_varint(mended, at)
        return int(value)

    def sized() -> slice:
        nonlocal at
        length = max(number(), 0)
        at += length
        return slice(at - length, at)

    while at < len(mended):
        number()  # its length
        at += 1  # its attributes
        for skip in number, number, sized, sized:  # timestamp, offset, key and value
            skip()
        for _ in range(number()):
            name = sized()
            mended[name] = mended[name].decode(errors="surrogateescape").encode(errors="replace")
            sized()
    return bytes(mended)
