"""One owned partition of the reference topic."""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain

from nncusum_stream.formats.outgoing import Outgoing, dead_letter
from nncusum_stream.formats.records import Record
from nncusum_stream.formats.rows import RecordError, Row, fold
from nncusum_stream.service.context import Context
from nncusum_stream.service.partitions.position import after_retention, current_log
from nncusum_stream.store.checkpoints import FencedError
from nncusum_stream.store.pool import Entry, Position

log = logging.getLogger(__name__)

STRETCH_HEADER = "nncusum.stretch"
_VOTERS = 20
_MOST_OWN_REFERENCES = 5000
_MOST_POOLED_VALUES = 100_000_000  # in one list of the pool


class ReferencePartition:
    """The pool moves a partition's position only from where it is, so a row counts once."""

    ready = True

    def __init__(self, context: Context, partition: int) -> None:
        self._context, self._partition = context, partition
        topic = context.settings.topics["reference"]
        self._stored = stored = context.pool.position(partition)
        self.log = current_log(context, topic)
        self._entries: list[tuple[str | None, Entry]] = []
        self._shape: int | list[str] | None = None
        if stored and stored.log == self.log:
            self.offset = after_retention(context, topic, partition, stored.offset, self.notice)
            return
        self.offset = context.cluster.first_offset(topic, partition)
        if stored:
            self.notice(f"{topic} is a new topic; its rows are added to the pool")
        elif context.cluster.committed(context.group, topic, partition):
            self.notice(f"Redis has no pool, so it is rebuilt from {topic}")

    @property
    def due(self) -> bool:
        return self._stored != (self.log, self.offset)

    def read(self, records: Sequence[Record]) -> list[Outgoing]:
        context = self._context
        letters, decoded = {}, []
        for record in records:
            try:
                decoded.append((record, context.decoder.rows(record)))
            except RecordError as error:
                letters[record.offset] = dead_letter(record, error)
        rows = [row for _, rows in decoded for row in rows]
        self._shape = context.pool.facts().shape or _usual_shape(
            [*chain(*context.pool.stretches()), *rows]
        )
        for record, rows in decoded:
            try:
                self._entries += [self._entry(record, row) for row in rows]
            except RecordError as error:
                letters[record.offset] = dead_letter(record, error)
        self.offset = records[-1].offset + 1
        return [letters[offset] for offset in sorted(letters)]

    def announce(self) -> None:
        """Its dead letters do not depend on any reference version, so there is nothing to say."""

    def save(self) -> None:
        context, new = self._context, Position(self.log, self.offset)
        width = len(self._shape) if isinstance(self._shape, list) else self._shape or 1
        size = min(context.settings.pool_size, _MOST_POOLED_VALUES // width)
        move = self._stored, new
        if not context.pool.append(
            self._partition, move, self._entries, self._shape, size, _MOST_OWN_REFERENCES
        ):
            raise FencedError
        context.health.reference_rows.inc(len(self._entries))
        self._stored, self._entries = new, []

    def idle(self) -> None:
        if self._context.pool.position(self._partition) != self._stored:
            raise FencedError

    def move(self, offset: int) -> None:
        self.offset = offset

    def notice(self, text: str) -> None:
        log.warning("Reference partition %d: %s", self._partition, text)

    def _entry(self, record: Record, row: Row) -> tuple[str | None, Entry]:
        shape, settings = self._shape, self._context.settings
        fields = shape if isinstance(shape, list) else None
        if shape is None:
            pass
        elif isinstance(row, list):
            if len(row) != (width := len(fields) if fields else shape):
                raise RecordError("shape", f"{len(row)} values, the reference has {width}")
        elif not any(name in row for name in fields or ["0"]) and not (
            set(map(fold, row)) & set(map(fold, fields or ()))
        ):
            raise RecordError("shape", "none of the fields that the reference has")
        key = self._context.key_of(record, row) if settings.keyed else None
        stretch = b""
        with suppress(KeyError):
            stretch = (dict(record.headers)[STRETCH_HEADER] or b"")[:64]
        name = f"{record.partition} {stretch.decode(errors='replace')} {key or ''}"
        return key, Entry(name, row, record.timestamp)


def _usual_shape(rows: list[Row]) -> int | list[str] | None:
    """By a vote, so that one odd first row does not turn all the others away."""
    shapes = Counter(len(row) if isinstance(row, list) else frozenset(row) for row in rows)
    if len(rows) < _VOTERS:
        return None
    shape = shapes.most_common(1)[0][0]
    return shape if isinstance(shape, int) else sorted(shape)
