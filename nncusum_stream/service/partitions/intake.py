"""Sorting one partition's records into a table of rows for each stream."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.formats.packing import Packer
from nncusum_stream.formats.records import Record, rows_in
from nncusum_stream.formats.rows import MOST_VALUES, RecordError, Row
from nncusum_stream.service.context import Context
from nncusum_stream.service.partitions.stream import Stream
from nncusum_stream.service.partitions.streams import Streams
from nncusum_stream.service.profiles.versions import Version


@dataclass
class Queued:
    """One stream's rows. Each has its record, and its place among that record's rows."""

    key: str
    values: bytearray = field(default_factory=bytearray)
    records: list[Record] = field(default_factory=list)
    places: list[int] = field(default_factory=list)
    times: list[float] = field(default_factory=list)  # only if its detector uses them

    @property
    def table(self) -> Array:
        return np.frombuffer(self.values).reshape(len(self.records), -1)


class Intake:
    def __init__(self, context: Context, streams: Streams, version: Version | None) -> None:
        self._context, self._streams, self._version = context, streams, version
        self._keyed, self._packer = context.settings.keyed, None
        if version and not (context.decoder.custom or context.settings.key_field):
            self._packer = Packer(version.layout)
        self._queued: dict[Stream, Queued] = {}
        self._bytes = 0

    @property
    def full(self) -> bool:
        return self._bytes > 8 * MOST_VALUES

    def drain(self) -> dict[Stream, Queued]:
        queued, self._queued, self._bytes = self._queued, {}, 0
        return queued

    def add(self, record: Record, clock: int) -> None:
        """Queue all of a record's rows, or raise `RecordError`."""
        if self._packer and record.value is not None:
            parsed = self._context.decoder.parse(record.value)
            if packed := self._packer(parsed):
                key = self._key(record, []) if self._keyed else ""
                stream = self._streams.get(key, self._version, clock)
                self._queue(stream, key, packed, record, 0, parsed)
                return
            rows = rows_in(parsed)
        else:
            rows = self._context.decoder.rows(record)
        for place, (key, row, vector, stream) in enumerate(self._checked(record, rows, clock)):
            if stream.layout is None:
                stream.learn(row, record.timestamp)
                continue
            try:
                vector = vector or stream.layout.vector(row)
            except RecordError as error:  # the layout was learned from this very record
                raise RecordError(
                    error.cause, f"{error}; its first {place} rows were read"
                ) from None
            self._queue(stream, key, struct.pack(f"{len(vector)}d", *vector), record, place, row)

    def _checked(
        self, record: Record, rows: list[Row], clock: int
    ) -> list[tuple[str, Row, Sequence[Any] | None, Stream]]:
        """Each row with its key, vector and stream. A bad record leaves no new stream behind."""
        version, known = self._version, self._streams.summaries
        checked, values, new_keys = [], 0, []
        try:
            for row in rows:
                key = self._key(record, row) if self._keyed else ""
                vector = version.layout.vector(row) if version else None
                if key not in known:
                    new_keys.append(key)
                stream = self._streams.get(key, version, clock)
                if vector is None and stream.layout:
                    vector = stream.layout.vector(row)
                if (values := values + len(vector or row)) > MOST_VALUES:
                    raise RecordError("limit", f"more than {MOST_VALUES:,} values in one record")
                checked.append((key, row, vector, stream))
        except RecordError:
            self._streams.drop(key for key in new_keys if key in known)
            raise
        return checked

    def _key(self, record: Record, row: Row) -> str:
        if not (key := self._context.key_of(record, row)):
            raise RecordError("key", "there is no key, and streams are by key")
        return key

    def _queue(
        self, stream: Stream, key: str, packed: bytes, record: Record, place: int, row: Row
    ) -> None:
        if (queued := self._queued.get(stream)) is None:
            queued = self._queued[stream] = Queued(key)
        queued.values += packed
        queued.records.append(record)
        queued.places.append(place)
        if stream.uses_times and stream.layout:
            queued.times.append(stream.layout.seconds_of(row, record.timestamp))
        self._bytes += len(packed)
