"""Reading a stretch of the observations topic again, into each stream's rows."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from kafka import KafkaConsumer, TopicPartition

from nncusum_stream.formats.extraction import RowExtractor
from nncusum_stream.formats.readings.assembly import Assembler
from nncusum_stream.formats.records import Record, is_sent_row, record_key
from nncusum_stream.service.clients.cluster import kafka_errors
from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import ServiceError
from nncusum_stream.tabular.cells import RecordError
from nncusum_stream.tabular.rows import Row

# By judgement.
_MOST_VALUES = 20_000_000  # in memory at once
_DISORDER = 600_000  # milliseconds by which a later record may be stamped earlier
_MOST_RECORDS = 50_000  # of one poll
_PATIENCE = 30  # seconds without headway


@dataclass
class ReplayedRows:
    rows: deque[tuple[Row, int | None]]  # the newest, each with its record's timestamp
    last_offset: int = -1


class ObservationReplay:
    def __init__(
        self, context: Context, extractor: RowExtractor, check: Callable[[], None]
    ) -> None:
        """`check` is called now and then, and may raise to stop the work."""
        self._context, self._extractor, self._check = context, extractor, check
        self._topic, self._values = context.settings.topics["observations"], 0

    def rows(
        self,
        partition: int,
        key: str | None,
        most_rows: int,
        first_offset: int = 0,
        period: tuple[int, int] | None = None,
    ) -> dict[str, ReplayedRows]:
        """By key, or of that `key` alone. Raises `ValueError` if they are too many."""
        found: dict[str, ReplayedRows] = defaultdict(lambda: ReplayedRows(deque(maxlen=most_rows)))
        assemblers: dict[str, Assembler] = defaultdict(Assembler)
        for record in self._records(partition, first_offset, period):
            with suppress(RecordError):  # it is a dead letter already
                parsed = self._context.decoder.decode(record)
                shaped = self._extractor.shape(parsed, record_key(record), is_sent_row(record))
                for own, readings in shaped.readings.items():
                    if key in (None, own or ""):
                        shaped.rows += [(own, row) for row in assemblers[own or ""].add(readings)]
                for own, row in shaped.rows:
                    if key in (None, own or "") and (own or not self._extractor.keyed):
                        self._add(found[own or ""], row, record)
        return found

    def _add(self, collected: ReplayedRows, row: Row, record: Record) -> None:
        self._values += len(row) * (len(collected.rows) != collected.rows.maxlen)
        if self._values > _MOST_VALUES:
            raise ValueError(
                f"that is over {_MOST_VALUES:,} values: take a shorter period, or a key"
            )
        collected.rows.append((row, record.timestamp))
        collected.last_offset = record.offset

    def _records(self, number: int, first: int, period: tuple[int, int] | None) -> Iterator[Record]:
        cluster, partition = self._context.cluster, TopicPartition(self._topic, number)
        end = cluster.end_offsets(self._topic, [number], committed=True)[number]
        first = max(first, cluster.first_offset(self._topic, number))
        with kafka_errors(self._context.settings), closing(self._consumer()) as consumer:
            consumer.assign([partition])
            if period:
                first = max(first, _offset_at(consumer, partition, period[0] - _DISORDER) or 0)
            consumer.seek(partition, first)
            for record in self._up_to(consumer, partition, end):
                if not period or period[0] <= record.timestamp <= period[1]:
                    yield record
                elif period[1] + _DISORDER < record.timestamp < 1000 * time.time():
                    return

    def _up_to(self, consumer: Any, partition: Any, end: int) -> Iterator[Record]:
        """And the rest of that fetch: the embedded broker's `end` is within its last batch."""
        deadline = time.monotonic() + _PATIENCE
        while (position := consumer.position(partition)) < end:
            self._check()
            yield from consumer.poll(200, _MOST_RECORDS).get(partition, ())
            if consumer.position(partition) > position:
                deadline = time.monotonic() + _PATIENCE
            elif time.monotonic() > deadline:
                raise ServiceError(f"cannot read {self._topic} from offset {position}")

    def _consumer(self) -> Any:
        return KafkaConsumer(
            **self._context.cluster.options,
            isolation_level="read_committed",
            auto_offset_reset="earliest",
            fetch_max_wait_ms=100,
            allow_auto_create_topics=False,
        )


def _offset_at(consumer: Any, partition: Any, timestamp: int) -> int | None:
    found = consumer.offsets_for_times({partition: max(timestamp, 0)})[partition]
    return int(found.offset) if found else None
