"""Sorting one partition's records into a table of rows for each stream."""

import struct
import time
from collections.abc import Collection, Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from nncusum_stream.formats.extraction import ExtractedRows
from nncusum_stream.formats.packing import Packer, ReadingsPacker
from nncusum_stream.formats.readings.fit import check_readings, readable
from nncusum_stream.formats.records import Record, is_sent_row, record_key
from nncusum_stream.formats.series_cache import SeriesNameCache, numbers_in
from nncusum_stream.serde.envelope import UnreadableError
from nncusum_stream.service.context import Context
from nncusum_stream.service.profiles.versions import Version
from nncusum_stream.service.streams.batch import RowBatch
from nncusum_stream.service.streams.held import HeldStreams
from nncusum_stream.service.streams.stream import Stream
from nncusum_stream.service.streams.streams import PartitionStreams
from nncusum_stream.store.checkpoint_records import PartitionCheckpoint, StreamSummary
from nncusum_stream.tabular.cells import RecordError
from nncusum_stream.tabular.rows import MOST_VALUES, Row

_Checked = tuple[Row, Sequence[Any] | None, Stream] | None
"""A row has no vector while its stream is learning. One of a held stream is None."""


class ResumedStream(NamedTuple):
    """A silent stream's first record."""

    key: str
    was: StreamSummary
    record: Record


class Intake:
    def __init__(
        self,
        context: Context,
        streams: PartitionStreams,
        version: Version | None,
        head: PartitionCheckpoint,
        holds: HeldStreams,
    ) -> None:
        self._decoder, self._streams, self._now = context.decoder, streams, time.time()
        self._head, self._keyed, self._packer = head, context.settings.keyed, None
        literal = version.layout.literal if version else head.literal
        self._extractor = replace(context.extractor, literal=literal)
        if version and self._extractor.is_plain and not version.layout.series:
            self._packer = Packer(version.layout, head.unused.count_unknown)
        self._readings_packer = version and ReadingsPacker(
            version.layout, head.unused.count_unknown
        )
        self._repeats = (
            SeriesNameCache()
            if version and version.layout.series and not context.extractor.narrow
            else None
        )
        self._batches: dict[Stream, RowBatch] = {}
        self._comebacks: list[ResumedStream] = []
        self._bytes, self._holds = 0, holds
        self._has_reached_stream = False

    @property
    def full(self) -> bool:
        return self._bytes > 8 * MOST_VALUES

    def drain(self) -> tuple[dict[Stream, RowBatch], list[ResumedStream]]:
        drained = self._batches, self._comebacks
        self._batches, self._comebacks, self._bytes = {}, [], 0
        return drained

    def add(self, record: Record) -> None:
        """Queue all the rows that a record holds or closes, or raise `RecordError`."""
        if record.offset >= self._head.reread_until:
            self._add(record)
            return
        # It has been read before, and only what it has for a held stream is new.
        passed_over, self._has_reached_stream = self._head.unused.passed_over, False
        try:
            self._add(record)
        except RecordError:
            if self._has_reached_stream:
                raise
        self._head.unused.passed_over = passed_over

    def _add(self, record: Record) -> None:
        parsed, self._record = self._decoder.decode(record), record
        if self._packer:
            key = self._extractor.plain_key(parsed, record_key(record)) if self._keyed else ""
            if key is not None and (packed := self._packer(parsed)):
                if stream := self._stream(key):
                    self._queue(stream, packed, 0, parsed)
                return
        numbers = numbers_in(parsed, record.key) if self._repeats is not None else None
        if numbers and self._repeats and (known := self._repeats.get(numbers[0])):
            if stream := self._stream(known[0]):
                rows = self._assembled(stream, numbers[2], known[1], numbers[1])
                for place, row in enumerate(rows):
                    self._add_row(row, None, stream, place)
            return
        shaped = self._extractor.shape(parsed, record_key(record), is_sent_row(record))
        checked = self._checked(shaped)
        self._head.unused.passed_over += shaped.passed_over
        for place, item in enumerate([*checked, *self._closed_rows(shaped)]):
            if item:
                self._add_row(*item, place)
        if numbers and self._repeats is not None:
            self._repeats.learn(numbers, shaped)

    def _assembled(
        self, stream: Stream, time: float, names: Sequence[str], values: Collection[float]
    ) -> Sequence[Row]:
        rows = (assembler := stream.assembler).add_at(time, names, values)
        self._head.unused.late_readings += assembler.take_late()
        return rows

    def _add_row(self, row: Row, vector: Sequence[Any] | None, stream: Stream, place: int) -> None:
        if (layout := stream.layout) is None:
            stream.learn(row, self._record.timestamp, self._extractor.literal)
            return
        packer = self._readings_packer
        if not vector and packer and isinstance(row, dict) and (packed := packer(row)):
            self._queue(stream, packed, place, row)
            return
        self._head.unused.count_unknown(layout.unknown_in(row))
        if not layout.has_feature(row):
            return
        try:
            vector = vector or layout.vector(readable(layout, row))
        except RecordError as error:  # the layout was learned from this very record
            raise RecordError(error.cause, f"{error}; its first {place} rows were read") from None
        self._queue(stream, struct.pack(f"{len(vector)}d", *vector), place, row)

    def _checked(self, shaped: ExtractedRows) -> list[_Checked]:
        """A bad record leaves no new stream behind."""
        known = self._streams.summaries
        count = len(known)
        try:
            self._check_readings(shaped)
            return self._checked_rows(shaped)
        except RecordError:
            self._streams.drop(islice(reversed(known), max(len(known) - count, 0)))
            raise

    def _checked_rows(self, shaped: ExtractedRows) -> list[_Checked]:
        checked: list[_Checked] = []
        values = 0
        for given_key, row in shaped.rows:
            if (stream := self._stream(self._key(given_key))) is None:
                checked.append(None)
                continue
            layout, vector = stream.layout, None
            if layout and (layout.has_feature(row) or not layout.series):
                vector = layout.vector(row)
            if (values := values + len(vector or row)) > MOST_VALUES:
                raise RecordError("limit", f"more than {MOST_VALUES:,} values in one record")
            checked.append((row, vector, stream))
        return checked

    def _check_readings(self, shaped: ExtractedRows) -> None:
        for key, readings in shaped.readings.items():
            if (stream := self._stream(self._key(key))) and stream.layout:
                check_readings(stream.layout, readings)

    def _closed_rows(self, shaped: ExtractedRows) -> Iterator[_Checked]:
        for key, readings in shaped.readings.items():
            if (stream := self._stream(key or "")) is None:
                continue
            yield from ((row, None, stream) for row in stream.assembler.add(readings))
            self._head.unused.late_readings += stream.assembler.take_late()

    def _stream(self, key: str) -> Stream | None:
        """It has been heard from. None if it is not to read this record."""
        record, clock = self._record, self._head.clock
        if self._head.held and self._holds.skips(key, record.offset):
            return None
        before = self._streams.summaries.get(key)
        try:
            stream = self._streams.get(key, clock)
        except UnreadableError as error:
            self._holds.hold(key, record.offset, str(error))
            return None
        if before and before.silent:
            self._comebacks.append(ResumedStream(key, copy(before), record))
            before.silent = 0.0
        self._has_reached_stream = True
        summary = stream.summary
        summary.offset, summary.timestamp = record.offset, record.timestamp
        summary.seen, summary.heard = clock, self._now
        return stream

    def _key(self, key: str | None) -> str:
        if self._keyed and not key:
            fields = " and ".join(self._extractor.key_fields)
            lack = f"no value for {fields}" if fields else "no key"
            raise RecordError("key", f"there is {lack}, and streams are by key")
        return key or ""

    def _queue(self, stream: Stream, packed: bytes, place: int, row: Row) -> None:
        if (batch := self._batches.get(stream)) is None:
            batch = self._batches[stream] = RowBatch()
        batch.values += packed
        batch.offsets.append(self._record.offset)
        batch.timestamps.append(self._record.timestamp)
        batch.places.append(place)
        if stream.uses_times and stream.layout:
            batch.times.append(stream.layout.seconds_of(row, self._record.timestamp))
        self._bytes += len(packed)
