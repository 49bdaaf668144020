"""Whole fetches from Faust's consumer, at offsets that we choose.

Faust spends about 200 microseconds on each message, seeks to the group's committed offsets, and
reads aborted transactions. This module changes the first two for our topics, and the last for the
whole consumer. It and `wire` alone touch the private parts of Faust and aiokafka.
"""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import faust
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError
from faust.exceptions import ConsumerNotStarted
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from nncusum_stream.formats.records import Record
from nncusum_stream.service.clients.wire import bound_fetches, forbid_creation

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")

_PATIENCE = 0.02  # seconds that other topics wait for a busy agent of ours
_LOST_SECONDS = 5
_HEARTBEAT_SECONDS = 5


@dataclass(eq=False)
class Cursor:
    """Where one partition is read from."""

    wanted: Callable[[], int | None]  # the owner's next offset; None to leave records in Kafka
    fetching_from: int | None = None  # None until the consumer has been moved to `wanted`


@dataclass
class PartitionFetch:
    """One partition's part of a fetch. No record from `start` up to its last one is left out."""

    partition: int
    cursor: Cursor
    start: int
    records: list[Record]


Fetch = list[PartitionFetch]
"""What an agent is given, as one message."""


class TopicReader:
    """One topic. Only partitions that have a cursor are read.

    Its agent has one fetch at a time. That bounds memory, and a queue would only delay alarms.
    """

    def __init__(self, app: faust.App, topic: str, on_start: Callable[[], Awaitable[None]]) -> None:
        self.cursors: dict[int, Cursor] = {}
        self.hungry = asyncio.Event()
        self.hungry.set()
        self._expected_by = math.inf  # when the agent should have received the latest fetch
        self.on_start, self._app, self._topic = on_start, app, topic
        feeds = _feeds_of(app)
        if topic in feeds:
            raise ValueError(f"another pipeline of this app already reads {topic}")
        feeds[topic] = self
        self.channel = app.topic(topic, acks=False, schema=_Unchanged())

    def hand_out(self) -> Fetch:
        self.hungry.clear()
        self._expected_by = time.monotonic() + _LOST_SECONDS
        return []

    @contextmanager
    def handling(self) -> Iterator[None]:
        """Around the agent's work on a fetch."""
        self._expected_by = math.inf
        self.hungry.clear()
        try:
            yield
        finally:
            self.hungry.set()

    @property
    def lost(self) -> bool:
        """Whether Faust has dropped the latest fetch on its way to the agent."""
        return time.monotonic() > self._expected_by

    def rewind(self) -> None:
        """Fetch again from where each partition's owner stands."""
        self._expected_by = math.inf
        self.hungry.set()
        for cursor in self.cursors.values():
            cursor.fetching_from = None

    def highwater(self, partition: int) -> int | None:
        try:
            end: int | None = self._app.consumer.highwater(TP(self._topic, partition))
        except (AssertionError, KafkaError):  # not assigned any more
            return None
        return end

    def position(self, partition: int) -> int | None:
        """The next offset that the consumer will hand out."""
        try:
            state = self._consumer._subscription._assigned_state(
                TopicPartition(self._topic, partition)
            )
        except (AssertionError, AttributeError, KafkaError, ConsumerNotStarted):
            return None
        return int(state.position) if state.has_valid_position else None

    async def is_member(self) -> bool:
        """Whether Kafka says, right now, that our assignment stands.

        A consumer that is cut off keeps its assignment, however long ago the group moved on.
        """

        async def heartbeat(group: Any) -> bool:
            is_joining = group._heartbeat_task is None  # a heartbeat would start the join over
            if is_joining or group.coordinator_id is None or group._rejoin_needed_fut.done():
                return False
            return await group._do_heartbeat() and not group._rejoin_needed_fut.done()

        try:
            asking = self._on_its_thread(heartbeat(self._consumer._coordinator))
            return await asyncio.wait_for(asking, _HEARTBEAT_SECONDS)
        except (AttributeError, KafkaError, TimeoutError, ConsumerNotStarted):
            return False

    @property
    def _consumer(self) -> Any:
        return self._app.consumer._thread._ensure_consumer()  # type: ignore[attr-defined]

    def _on_its_thread(self, work: Coroutine[Any, Any, _Result]) -> Awaitable[_Result]:
        loop = self._app.consumer._thread.thread_loop  # type: ignore[attr-defined]
        return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))

    async def commit(self, partition: int, offset: int) -> None:
        """For lag monitors only: a failure does no harm, since checkpoints decide where we read."""
        commit = self._consumer.commit({TopicPartition(self._topic, partition): offset})
        try:
            await asyncio.wait_for(self._on_its_thread(commit), 2)
        except (KafkaError, TimeoutError) as error:
            log.debug("Offset %d of partition %d was not committed: %r", offset, partition, error)


class _Unchanged(faust.Schema):  # type: ignore[type-arg]
    """Keeps the host's serializers away from a fetch."""

    def loads_key(self, app: Any, message: Any, **_: Any) -> Any:
        return None

    def loads_value(self, app: Any, message: Any, **_: Any) -> Any:
        return message.value


def _feeds_of(app: Any) -> dict[str, TopicReader]:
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
        # Memory must not grow with the partitions, and a fetch should have many rows of each key.
        consumer._fetch_max_bytes = consumer._max_partition_fetch_bytes = 8 << 20
        forbid_creation(consumer._client, _feeds_of(self.app))
        bound_fetches(consumer._client, _feeds_of(self.app))
        return consumer

    async def move(self, offsets: Mapping[TP, int]) -> None:
        consumer = self._ensure_consumer()
        assigned = consumer.assignment()
        for tp, offset in offsets.items():
            if (partition := TopicPartition(*tp)) in assigned:
                consumer.seek(partition, offset)


class _Consumer(driver.Consumer):
    @property
    def _feeds(self) -> dict[str, TopicReader]:
        return {} if self.app.client_only else _feeds_of(self.app)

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
                feed.rewind()

    def verify_event_path(self, now: float, tp: TP) -> None:
        if tp.topic not in self._feeds:  # ours may be idle or held for as long as they like
            super().verify_event_path(now, tp)

    async def _getmany(self, active_partitions: set[TP] | None, timeout: float) -> Any:
        if not (feeds := self._feeds):
            return await super()._getmany(active_partitions, timeout)
        active = active_partitions or set()
        for feed in feeds.values():
            if feed.lost:
                feed.rewind()
        with suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE):
                for feed in feeds.values():
                    await feed.hungry.wait()
        reading, moves = {}, {}
        for tp in (tp for tp in active if tp.topic in feeds):
            feed = feeds[tp.topic]
            cursor = feed.cursors.get(tp.partition)
            if not feed.hungry.is_set():
                timeout = 0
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
        return self._folded(await super()._getmany(active, min(timeout, 0.25)), reading)

    def _folded(self, fetched: Any, reading: Mapping[TP, tuple[Cursor, int]]) -> Any:
        """The host's records as they are, and each of our topics' as one message."""
        messages: dict[Any, Any] = {}
        fetches: dict[str, Fetch] = {}
        for partition, records in fetched.items():
            if (feed := self._feeds.get(partition.topic)) is None:
                messages[partition] = records
                continue
            cursor, start = reading[tp := TP(*partition)]
            if feed.cursors.get(tp.partition) is cursor and cursor.fetching_from == start:
                if tp.topic not in fetches:
                    fetch = fetches[tp.topic] = feed.hand_out()
                    messages[partition] = [replace(records[-1], key=None, value=fetch, headers=())]
                    self._read_offset[tp] = None  # or Faust would drop what we go back for
                cursor.fetching_from = records[-1].offset + 1
                fetches[tp.topic].append(PartitionFetch(tp.partition, cursor, start, records))
        return messages


# Faust would log their starts and stops under this module's name, as if they were ours.
_Thread.logger = _Consumer.logger = driver.logger
