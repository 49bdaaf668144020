"""Owning one topic's partitions. `PartitionOwner._advance` has the order of the steps."""

import asyncio
import logging
import time
from bisect import bisect_left
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from operator import attrgetter
from typing import Any, Generic, Protocol, TypeVar

from nncusum_stream.formats.outgoing import OutgoingRecord
from nncusum_stream.formats.records import Record, UnavailableError
from nncusum_stream.serde.envelope import StorageError
from nncusum_stream.service.clients.publisher import Publisher
from nncusum_stream.service.clients.stores import redis_errors
from nncusum_stream.service.clients.topic_reader import Cursor, PartitionFetch, TopicReader
from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import ReclaimError, ServiceError
from nncusum_stream.service.partitions.position import after_retention, current_log
from nncusum_stream.store.checkpoints import FencedError

log = logging.getLogger(__name__)

_OFFSET = attrgetter("offset")
_RETRY_SECONDS, _LOOK_SECONDS, _LAST_SAVE_SECONDS = 2.0, 2.0, 5.0


class Partition(Protocol):
    """An owned partition's state. Methods block, so they run on a thread, one at a time.

    `read` may stop before the last record, and `offset` then says where. It is given
    `appetite` records between two chances to publish and to let go.
    """

    @property
    def log(self) -> str: ...
    @property
    def offset(self) -> int: ...
    @property
    def saved_offset(self) -> int: ...
    @property
    def ready(self) -> bool: ...
    @property
    def appetite(self) -> int: ...
    @property
    def due(self) -> bool: ...
    @property
    def owed(self) -> list[OutgoingRecord]: ...
    def paid(self) -> None: ...
    def read(self, records: Sequence[Record]) -> list[OutgoingRecord]: ...
    def announce(self) -> None: ...
    def save(self) -> None: ...
    def idle(self) -> None: ...
    def move(self, offset: int) -> None: ...
    def notice(self, text: str) -> None: ...


_Partition = TypeVar("_Partition", bound=Partition)
_Result = TypeVar("_Result")


class PartitionOwner(Generic[_Partition]):
    def __init__(
        self,
        context: Context,
        role: str,
        feed: TopicReader,
        publisher: Publisher,
        claim: Callable[[int], _Partition],
    ) -> None:
        self._context, self._role, self._feed = context, role, feed
        self._topic, self._publisher, self._claim = context.settings.topics[role], publisher, claim
        self.owned: dict[int, _Partition] = {}
        self._unclaimed: dict[int, float] = {}  # assigned, with the time of the next attempt
        self._assigned: set[int] = set()
        self._dropped_at: dict[int, int] = {}  # each one's checkpoint, where it will go on
        self._lock, self._looked = asyncio.Lock(), 0.0
        self._thread = ThreadPoolExecutor(1, f"nncusum-{role}")
        self._commits: set[asyncio.Task[None]] = set()

    async def _advance(
        self,
        number: int,
        claimed: _Partition | None,
        records: Sequence[Record] = (),
        *,
        letting_go: bool = False,
    ) -> None:
        """Claim, read, announce, publish, save, commit: each as far as it is needed.

        Saving comes after publishing, so a crash can repeat an event but never lose one.
        Announcing comes before it, so the next owner replays those records as this one read them.
        Events that no replay would make again are owed: they were saved first.
        """
        partition = claimed or await self._take(number)
        if partition is None:
            return
        outgoing = await self._on_thread(partition.read, records) if records else []
        if owed := partition.owed:
            await self._publisher.publish(owed)
            partition.paid()
        if outgoing:
            await self._on_thread(partition.announce)
            await self._publisher.publish(outgoing)
        saving = letting_go or partition.due
        if saving:
            await self._on_thread(partition.save)
        if saving or not claimed:
            self._commit(number, partition.offset)

    async def handle(self, batch: PartitionFetch) -> None:
        number, records, done = batch.partition, batch.records, 0
        while done < len(records):
            async with self._lock, self._dropped_on_fault(number):
                if self._feed.cursors.get(number) is not batch.cursor:
                    return  # fetched for an earlier assignment
                partition = self.owned[number]
                if not done and not await self._follows_on(batch, partition):
                    batch.cursor.fetching_from = None  # some were passed over: go back for them
                    return
                done = bisect_left(records, partition.offset, key=_OFFSET)
                if piece := records[done : done + partition.appetite]:
                    await self._advance(number, partition, piece)
                    if partition.offset <= piece[0].offset or not partition.ready:
                        batch.cursor.fetching_from = None  # it has to wait
                        return
                    done = bisect_left(records, partition.offset, key=_OFFSET)

    async def _follows_on(self, batch: PartitionFetch, partition: Partition) -> bool:
        first = batch.records[0].offset
        if first != batch.start:
            await self._on_thread(
                self._account_for_jump, batch.partition, partition, batch.start, first
            )
        return min(batch.start, first) <= partition.offset

    async def tick(self) -> None:
        """Claim what is assigned, save what is due, and look for changes made behind our back."""
        for number in [n for n, at in self._unclaimed.items() if at <= time.monotonic()]:
            if not await self._feed.is_member():  # or a claim would fence out the real owner
                break
            async with self._lock, self._dropped_on_fault(number):
                if number in self._unclaimed:
                    await self._advance(number, claimed=None)
        log_now = None
        # Also with no partition, since a deleted topic takes its partitions away.
        if looking := time.monotonic() > self._looked + _LOOK_SECONDS:
            try:
                log_now = await asyncio.to_thread(current_log, self._context, self._topic)
                self._context.health.resolved(self._topic)
            except ServiceError as error:
                self._context.health.fault(self._topic, error)
            self._looked = time.monotonic()
        async with self._lock:
            numbers = [n for n, partition in self.owned.items() if looking or partition.due]
        for number in numbers:
            async with self._lock, self._dropped_on_fault(number):
                if (partition := self.owned.get(number)) is None:
                    continue
                if log_now not in (None, partition.log):
                    raise ReclaimError
                if looking:
                    await self._on_thread(partition.idle)
                await self._advance(number, partition)

    def offsets(self) -> dict[int, int]:
        """How far each assigned partition has been read, where that is known."""
        known = self._dropped_at | {number: each.offset for number, each in self.owned.items()}
        return {number: offset for number, offset in known.items() if number in self._assigned}

    def assign(self, numbers: set[int]) -> None:
        self._assigned = numbers
        self._unclaimed = dict.fromkeys(numbers - self.owned.keys(), 0.0)

    async def release(self) -> bool:
        """Checkpoint and let go of everything. False if some is unsaved, and will be replayed."""
        numbers, self._assigned, self._unclaimed = self._assigned, set(), {}
        unsaved = set(self.owned)
        self._feed.cursors.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_SAVE_SECONDS), self._lock:
                for number, partition in list(self.owned.items()):
                    async with self._dropped_on_fault(number):
                        await self._advance(number, partition, letting_go=True)
                        unsaved.discard(number)
                await asyncio.gather(*self._commits)
        self.owned.clear()
        self._dropped_at.clear()
        for number in numbers:
            self._context.health.forget(f"{self._topic}:{number}")
        return not unsaved

    async def _on_thread(self, work: Callable[..., _Result], *arguments: Any) -> _Result:
        """Always the same one, whose processor's caches hold the detectors."""
        return await asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)

    async def _take(self, number: int) -> _Partition | None:
        """None if a rebalance came in between."""
        assigned = self._assigned
        partition = await self._on_thread(self._claim, number)
        if self._assigned is not assigned:
            return None
        self.owned[number] = partition
        del self._unclaimed[number]
        self._feed.cursors[number] = Cursor(lambda: partition.offset if partition.ready else None)
        self._context.health.resolved(f"{self._topic}:{number}")
        return partition

    def _commit(self, number: int, offset: int) -> None:
        self._commits.add(task := asyncio.create_task(self._feed.commit(number, offset)))
        task.add_done_callback(self._commits.discard)

    def _account_for_jump(self, number: int, partition: Partition, expected: int, got: int) -> None:
        """Compaction and transactions leave harmless gaps. Retention and truncation do not."""
        context = self._context
        if expected > partition.offset and got > expected:
            return  # an earlier batch was passed over, and this one will be fetched again
        if got > partition.offset:
            partition.move(
                after_retention(context, self._topic, number, partition.offset, partition.notice)
            )
        elif got < expected:
            if current_log(context, self._topic) != partition.log:
                raise ReclaimError
            end = context.cluster.end_offsets(self._topic, [number])[number]
            if end < partition.offset:
                partition.notice(f"Kafka lost its records from offset {end}; going on from there")
                partition.move(end)
                partition.save()

    @asynccontextmanager
    async def _dropped_on_fault(self, number: int) -> AsyncIterator[None]:
        """Whatever goes wrong, unsaved state is dropped and the checkpoint is claimed anew."""
        health = self._context.health
        health.busy_since[self._role], delay = time.monotonic(), _RETRY_SECONDS
        try:
            with redis_errors(self._context.settings):
                yield
            return
        except FencedError:
            log.warning(
                "Fenced out of %s partition %d: another worker, a reset or a loss in Redis changed"
                " its checkpoint",
                *(self._topic, number),
            )
        except ReclaimError:
            delay = 0
            with suppress(ServiceError, FencedError), redis_errors(self._context.settings):
                if partition := self.owned.get(number):
                    await self._on_thread(partition.save)
        except (ServiceError, UnavailableError, StorageError) as error:
            health.fault(f"{self._topic}:{number}", error)
        except BaseException:
            self._drop(number, delay)
            raise
        finally:
            health.busy_since.pop(self._role, None)
        self._drop(number, delay)

    def _drop(self, number: int, delay: float) -> None:
        if partition := self.owned.pop(number, None):
            self._dropped_at[number] = partition.saved_offset
        self._feed.cursors.pop(number, None)
        if number in self._assigned:
            self._unclaimed[number] = time.monotonic() + delay
