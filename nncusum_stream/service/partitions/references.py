"""One owned partition of the reference topic."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

from nncusum_stream.formats.extraction import RowExtractor
from nncusum_stream.formats.outgoing import OutgoingRecord, dead_letter
from nncusum_stream.formats.readings.assembly import Assembler
from nncusum_stream.formats.records import Record, is_sent_row, record_key
from nncusum_stream.serde.envelope import DamagedError
from nncusum_stream.service.acceptance.records import POOL_ROWS, accepted_in
from nncusum_stream.service.acceptance.resets import carry_out
from nncusum_stream.service.context import Context
from nncusum_stream.service.partitions.position import after_retention, current_log
from nncusum_stream.store.accepted import Acceptance, AcceptedRows, key_in
from nncusum_stream.store.checkpoints import FencedError
from nncusum_stream.store.pool import (
    LATE,
    PASSED_OVER,
    PoolAddition,
    PoolEntry,
    PoolReset,
    Position,
)
from nncusum_stream.store.values import dump, load
from nncusum_stream.tabular.cells import LONGEST_NAME, RecordError, fold
from nncusum_stream.tabular.labels import TIME, split
from nncusum_stream.tabular.rows import Row

log = logging.getLogger(__name__)

STRETCH_HEADER = "nncusum.stretch"
_VOTERS = 20
_MOST_OWN_REFERENCES = 5000
_MOST_POOLED_VALUES = 100_000_000  # in one list of the pool

_Entries = list[tuple[str | None, PoolEntry]]  # each with its key


class ReferencePartition:
    """The pool moves a partition's position only from where it is, so a row counts once."""

    ready, appetite = True, 1000

    def __init__(self, context: Context, partition: int) -> None:
        self._context, self._partition = context, partition
        topic = context.settings.topics["reference"]
        self._stored = stored = context.pool.position(partition)
        self.log = current_log(context, topic)
        self._addition = PoolAddition(literal=context.pool.facts().literal)
        self._assemblers: dict[str, Assembler] = {}  # those that were used since the last save
        if stored and stored.log == self.log:
            self.offset = after_retention(context, topic, partition, stored.offset, self.notice)
            return
        self.offset = context.cluster.first_offset(topic, partition)
        if stored:
            self.notice(f"{topic} is a new topic; its rows are added to the pool")
        elif context.cluster.committed(context.group, topic, partition):
            self.notice(f"Redis has no pool, so it is rebuilt from {topic}")

    @property
    def saved_offset(self) -> int:
        return self._stored.offset if self._stored else 0

    @property
    def due(self) -> bool:
        return self._stored != (self.log, self.offset)

    @property
    def owed(self) -> list[OutgoingRecord]:
        return []

    def paid(self) -> None:
        """It never owes any."""

    def read(self, records: Sequence[Record]) -> list[OutgoingRecord]:
        context, addition = self._context, self._addition
        facts = context.pool.facts()
        extractor, addition.literal = (
            replace(context.extractor, literal=facts.literal),
            facts.literal,
        )
        letters: dict[int, OutgoingRecord] = {}
        decoded: list[tuple[Record, _Entries]] = []
        for record in records:
            try:
                if (accepted := accepted_in(record)) is None:
                    decoded.append((record, self._entries(record, extractor)))
                elif isinstance(accepted[1], AcceptedRows):
                    decoded.append((record, self._take_part(accepted[0], accepted[1])))
                elif isinstance(accepted[1], PoolReset):
                    self._take_reset(accepted[1], record)
                elif accepted[1].was_for_pool and (decoded or addition.entries):
                    break  # the rows that it may take back are saved first
                else:
                    self._take_decision(accepted[1])
            except RecordError as error:
                letters[record.offset] = dead_letter(record, error)
            self.offset = record.offset + 1
        rows = [entry.row for _, entries in decoded for _, entry in entries]
        addition.shape = facts.shape or _usual_shape([*chain(*context.pool.stretches()), *rows])
        for record, entries in decoded:
            try:
                for _, entry in entries:
                    _check_shape(entry.row, addition.shape)
                addition.entries += entries
            except RecordError as error:
                letters[record.offset] = dead_letter(record, error)
        addition.unused.update(letter.cause for letter in letters.values())
        return [letters[offset] for offset in sorted(letters)]

    def announce(self) -> None:
        """Its dead letters do not depend on any reference version, so there is nothing to say."""

    def save(self) -> None:
        context, new, addition = self._context, Position(self.log, self.offset), self._addition
        width = len(addition.shape) if isinstance(addition.shape, list) else addition.shape or 1
        size = min(context.settings.pool_size, _MOST_POOLED_VALUES // width)
        for key, assembler in self._assemblers.items():
            addition.unused[LATE] += assembler.take_late()
            addition.open_rows[key] = dump(assembler)
        move = self._stored, new
        if not context.pool.append(self._partition, move, addition, size, _MOST_OWN_REFERENCES):
            raise FencedError
        context.health.reference_rows.inc(len(addition.entries))
        self._stored, self._addition, self._assemblers = (
            new,
            PoolAddition(literal=addition.literal),
            {},
        )

    def idle(self) -> None:
        if self._context.pool.position(self._partition) != self._stored:
            raise FencedError

    def move(self, offset: int) -> None:
        self.offset = offset

    def notice(self, text: str) -> None:
        log.warning("Reference partition %d: %s", self._partition, text)

    def _rows(self, record: Record, extractor: RowExtractor) -> list[tuple[str | None, Row]]:
        """With their keys. Readings give the rows that they close."""
        parsed = self._context.decoder.decode(record)
        shaped = extractor.shape(parsed, record_key(record), is_sent_row(record))
        self._addition.unused[PASSED_OVER] += shaped.passed_over
        assemblers = {key: self._assembler(key or "") for key in shaped.readings}
        for key, readings in shaped.readings.items():
            shaped.rows += [(key, row) for row in assemblers[key].add(readings)]
        return shaped.rows

    def _assembler(self, key: str) -> Assembler:
        if key in self._assemblers:
            return self._assemblers[key]
        pool, most = self._context.pool, self._context.settings.max_keys
        stored, assembler = pool.open_rows(self._partition, key), Assembler()
        if stored is None and pool.count_open(self._partition) >= most:
            raise RecordError("key", f"the partition already has --max-keys {most:,} keys")
        try:
            assembler = load(Assembler, "open row", stored) if stored else assembler
        except DamagedError as error:
            self.notice(f"the open rows of key {key!r} start afresh: {error}")
        return self._assemblers.setdefault(key, assembler)

    def _entries(self, record: Record, extractor: RowExtractor) -> _Entries:
        stretch = (dict(record.headers or ()).get(STRETCH_HEADER) or b"")[:64]
        name = f"{record.partition} {stretch.decode(errors='replace')}"
        unused_key = None if self._context.settings.keyed else record_key(record)
        unused_key = unused_key and unused_key[:LONGEST_NAME]
        return [
            (key, PoolEntry(f"{name} {key or ''}", row, record.timestamp, unused_key))
            for key, row in self._rows(record, extractor)
        ]

    def _take_part(self, kind: bytes, part: AcceptedRows) -> _Entries:
        """Rows of a period that `accept` took as the reference, or of one stream's state."""
        if kind != POOL_ROWS:
            self._context.accepted.add_part(part)
            return []
        key, stretch = key_in(part.stream), f"accepted {part.id} {part.stream}"
        rows = zip(part.rows, part.timestamps, strict=False)
        return [(key, PoolEntry(stretch, row, timestamp)) for row, timestamp in rows]

    def _take_reset(self, reset: PoolReset, record: Record) -> None:
        """It moves the stored position, so all that is unsaved here is dropped."""
        if self._context.pool.has_had(reset) and self._stored == self._context.pool.position(
            record.partition
        ):
            return
        starts = reset.starts if reset.log == self.log else {}  # the topic may be a copy
        starts[record.partition] = record.offset + 1
        carry_out(PoolReset(reset.id, self.log, starts), self._context.pool, self._context.accepted)
        raise FencedError

    def _take_decision(self, decision: Acceptance) -> None:
        """Doing it again after a crash changes nothing."""
        if decision.was_for_pool:
            self._context.pool.remove(f"accepted {decision.id} ")
        self._context.accepted.enter(decision)


def _check_shape(row: Row, shape: int | list[str] | None) -> None:
    if shape is None:
        return
    fields = shape if isinstance(shape, list) else ["0"]
    if isinstance(row, list):
        if len(row) != (width := len(shape) if isinstance(shape, list) else shape):
            raise RecordError("shape", f"{len(row)} values, the reference has {width}")
    elif not any(name in row for name in fields):
        names = [split(series)[0] for series in row] if TIME in row else row
        if set(map(fold, names)).isdisjoint(map(fold, fields)):
            raise RecordError("shape", "none of the fields that the reference has")


def _usual_shape(rows: list[Row]) -> int | list[str] | None:
    """By a vote, so that one odd first row does not turn all the others away."""
    shapes = Counter(len(row) if isinstance(row, list) else frozenset(row) for row in rows)
    if len(rows) < _VOTERS:
        return None
    shape = shapes.most_common(1)[0][0]
    return shape if isinstance(shape, int) else sorted(shape)
