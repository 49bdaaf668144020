"""Whole fetches from Faust's consumer, at offsets that we choose.

Faust spends about 200 microseconds on each message, seeks to the group's committed offsets, and
reads aborted transactions. This module changes those three things for our topics, and it alone
touches the private parts of Faust and aiokafka.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import faust
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from nncusum_stream.formats.records import Record

log = logging.getLogger(__name__)

_MOST_WAITING = 4  # batches handed to an agent and not yet finished; this bounds memory


@dataclass(eq=False)
class Cursor:
    """Where one partition is read from."""

    wanted: Callable[[], int | None]  # the owner's next offset; None to leave records in Kafka
    fetching_from: int | None = None  # None until the consumer has been moved to `wanted`


@dataclass
class Batch:
    """One partition's part of a fetch. No record from `start` up to its last one is left out."""

    partition: int
    cursor: Cursor
    start: int
    records: list[Record]
    number: int


class Feed:
    """One topic. Only partitions that have a cursor are read."""

    def __init__(self, app: faust.App, topic: str, on_start: Callable[[], Awaitable[None]]) -> None:
        self.cursors: dict[int, Cursor] = {}
        self.issued = self.finished = 0
        self.on_start, self._app, self._topic = on_start, app, topic
        feeds = _feeds_of(app)
        if topic in feeds:
            raise ValueError(f"another pipeline of this app already reads {topic}")
        feeds[topic] = self
        self.channel = app.topic(topic, acks=False, schema=_Unchanged())

    def highwater(self, partition: int) -> int | None:
        try:
            end: int | None = self._app.consumer.highwater(TP(self._topic, partition))
        except (AssertionError, KafkaError):  # not assigned any more
            return None
        return end

    async def commit(self, partition: int, offset: int) -> None:
        """For lag monitors only: a failure does no harm, since checkpoints decide where we read."""
        thread = self._app.consumer._thread  # type: ignore[attr-defined]
        commit = thread._ensure_consumer().commit({TopicPartition(self._topic, partition): offset})
        try:
            done = asyncio.run_coroutine_threadsafe(commit, thread.thread_loop)
            await asyncio.wait_for(asyncio.wrap_future(done), 2)
        except (KafkaError, TimeoutError) as error:
            log.debug("Offset %d of partition %d was not committed: %r", offset, partition, error)


class _Unchanged(faust.Schema):  # type: ignore[type-arg]
    """Keeps the host's serializers away from a batch."""

    def loads_key(self, app: Any, message: Any, **_: Any) -> Any:
        return None

    def loads_value(self, app: Any, message: Any, **_: Any) -> Any:
        return message.value


def _feeds_of(app: Any) -> dict[str, Feed]:
    if not hasattr(app, "_nncusum_feeds"):
        app._nncusum_feeds, new_consumer = {}, app._new_consumer

        def ours() -> Any:
            if app.transport.Consumer is not driver.Consumer:
                raise ValueError("nncusum-stream needs Faust's aiokafka transport (kafka://)")
            app.transport.Consumer = _Consumer
            return new_consumer()

        app._new_consumer = ours
    return app._nncusum_feeds  # type: ignore[no-any-return]


class _Thread(driver.AIOKafkaConsumerThread):
    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._isolation_level = "read_committed"
        # A partition that was left out of a fetch waits this long for it to return.
        consumer._fetch_max_wait_ms = 100
        return consumer

    async def move(self, offsets: Mapping[TP, int]) -> None:
        consumer = self._ensure_consumer()
        assigned = consumer.assignment()
        for tp, offset in offsets.items():
            if (partition := TopicPartition(*tp)) in assigned:
                consumer.seek(partition, offset)


class _Consumer(driver.Consumer):
    @property
    def _feeds(self) -> dict[str, Feed]:
        return _feeds_of(self.app)

    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    async def on_first_start(self) -> None:
        for feed in self._feeds.values():
            await feed.on_start()
        await super().on_first_start()

    async def seek_to_committed(self) -> Mapping[TP, int]:
        """Faust does this whenever it may have dropped messages, so we move back afterwards."""
        try:
            return await super().seek_to_committed()
        finally:
            for feed in self._feeds.values():
                feed.finished = feed.issued
                for cursor in feed.cursors.values():
                    cursor.fetching_from = None

    def verify_event_path(self, now: float, tp: TP) -> None:
        if tp.topic not in self._feeds:  # ours may be idle or held for as long as they like
            super().verify_event_path(now, tp)

    async def _getmany(self, active_partitions: set[TP] | None, timeout: float) -> Any:
        feeds, active = self._feeds, active_partitions or set()
        reading, moves = {}, {}
        for tp in (tp for tp in active if tp.topic in feeds):
            feed = feeds[tp.topic]
            cursor = feed.cursors.get(tp.partition)
            if feed.issued - feed.finished >= _MOST_WAITING:
                timeout = 0.002
            elif cursor and (wanted := cursor.wanted()) is not None:
                if cursor.fetching_from is None:
                    cursor.fetching_from = moves[tp] = wanted
                reading[tp] = cursor, cursor.fetching_from
            else:
                timeout = min(timeout, 0.1)
        if moves:
            await self._thread.call_thread(self._thread.move, moves)  # type: ignore[attr-defined]
        if not (active := {tp for tp in active if tp in reading or tp.topic not in feeds}):
            await asyncio.sleep(timeout)  # to aiokafka, no partitions would mean all
            return {}
        fetched = dict(await super()._getmany(active, min(timeout, 0.25)))
        for partition in [partition for partition in fetched if partition.topic in feeds]:
            tp, records = TP(*partition), fetched.pop(partition)
            feed, (cursor, start) = feeds[tp.topic], reading[tp]
            if feed.cursors.get(tp.partition) is cursor and cursor.fetching_from == start:
                cursor.fetching_from, feed.issued = records[-1].offset + 1, feed.issued + 1
                batch = Batch(tp.partition, cursor, start, records, feed.issued)
                fetched[partition] = [replace(records[-1], key=None, value=batch, headers=())]
                self._read_offset[tp] = None  # or Faust would drop what we go back for
        return fetched


# Faust would log their starts and stops under this module's name, as if they were ours.
_Thread.logger = _Consumer.logger = driver.logger
