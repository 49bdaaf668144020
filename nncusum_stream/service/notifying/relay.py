"""A relay forwards the alarms topic to one destination, at least once.

It consumes in a consumer group of its own, and commits an offset only after sending the alarms
before it. It reads each assigned partition from the start, to learn which changes are open and
which alarms are repeats, but sends only what follows the committed offset.
"""

import hashlib
import logging
import threading
import time
from collections import deque
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from kafka import KafkaConsumer, OffsetAndMetadata
from kafka.errors import KafkaError

from nncusum_stream.formats.records import Record
from nncusum_stream.service.clients.cluster import kafka_errors
from nncusum_stream.service.clients.connections import kafka_options
from nncusum_stream.service.errors import ServiceError
from nncusum_stream.service.notifying.alarm import AlarmRecord
from nncusum_stream.service.notifying.destination import (
    Destination,
    RejectedError,
    UndeliveredError,
)
from nncusum_stream.service.notifying.filtering import AlarmFilter
from nncusum_stream.service.notifying.membership import SESSION_SECONDS, Membership
from nncusum_stream.service.notifying.settings import Destinations
from nncusum_stream.service.settings import Client

log = logging.getLogger(__name__)

# All by judgement.
_BATCH_IDLE_SECONDS = 2  # a batch is sent once no alarm has come for this long
_MAX_BATCH_SECONDS = 10  # or once its first alarm has waited for this long
_MIN_BACKOFF_SECONDS = 0.5
_MAX_BACKOFF_SECONDS = 15
_REFRESH_SECONDS = 15  # between two repeats of the open changes
_METADATA_SECONDS = 30  # between two checks for new partitions
_POLL_SECONDS = 0.2
_COMMIT_SECONDS = 1  # of sending, between two commits
_MAX_REJECTIONS = 3  # of one alarm, before the next is tried
_MAX_QUEUED = 20_000  # alarms, which bounds the memory while a destination is down


class _QueuedAlarm(NamedTuple):
    alarm: AlarmRecord
    partition: Any  # a `TopicPartition`
    offset: int
    queued_at: float


@dataclass
class _AssignedPartition:
    alarm_filter: AlarmFilter
    committed: int  # alarms before this offset were sent, and are read only for the filter
    position: int = 0  # the next offset to read


class Relay:
    """A Relay reads, filters, sends and commits for one destination, on a thread of its own."""

    def __init__(
        self, client: Client, options: Destinations, destination: Destination, stop: threading.Event
    ) -> None:
        self._client = client
        self._min_severity = options.min_severity
        self._destination = destination
        self._stop = stop
        url_digest = hashlib.sha256(destination.url.encode()).hexdigest()[:12]
        suffix = f"{options.group}.{destination.slug}" if options.group else url_digest
        self._group = f"{client.name}.notify.{suffix}"
        self._consumer: Any = None
        self._assigned: dict[Any, _AssignedPartition] = {}
        self._queue: deque[_QueuedAlarm] = deque()
        self._failures = 0  # in a row, which set the backoff
        self._rejections = 0  # since the last delivery, which say what alarm to try
        self._retry_at = 0.0
        self._refresh_at = 0.0

    def run(self) -> None:
        """Relay until told to stop. After a Kafka error, start again from the committed offsets."""
        while not self._stop.is_set():
            try:
                with kafka_errors(self._client), closing(self._connect()) as self._consumer:
                    membership = Membership(self._drop_assignment)
                    membership.subscribe(self._consumer, self._client.topics["alarms"])
                    while not self._stop.is_set():
                        self._step()
                        membership.check()
                    self._commit()
            except ServiceError as error:
                log.error("Will try again: %s", error)
                self._stop.wait(SESSION_SECONDS / 2)

    def _drop_assignment(self) -> None:
        """Forget the partitions and the queue. All that was sent has been committed already."""
        self._assigned = {}
        self._queue = deque()
        self._rejections = 0

    def _connect(self) -> Any:
        self._drop_assignment()
        return KafkaConsumer(
            **kafka_options(self._client),
            group_id=self._group,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            allow_auto_create_topics=False,
            session_timeout_ms=1000 * SESSION_SECONDS,
            heartbeat_interval_ms=200 * SESSION_SECONDS,
            metadata_max_age_ms=1000 * _METADATA_SECONDS,
            fetch_max_wait_ms=100,
        )

    def _step(self) -> None:
        self._poll()
        deadline = time.monotonic() + _COMMIT_SECONDS
        while self._is_time_to_send() and time.monotonic() < deadline and not self._stop.is_set():
            self._send()
        self._commit()
        if not self._queue and time.monotonic() > self._refresh_at and self._has_caught_up():
            self._refresh()

    def _poll(self) -> None:
        """Fetch records and queue their alarms, unless the queue is full."""
        consumer = self._consumer
        if len(self._queue) >= _MAX_QUEUED:
            consumer.pause(*consumer.assignment())
        else:
            consumer.resume(*consumer.assignment())
        timeout_ms = 0 if self._is_time_to_send() else 1000 * _POLL_SECONDS
        fetched = consumer.poll(timeout_ms, max_records=5000)
        for partition in consumer.assignment():
            if partition in self._assigned:
                for record in fetched.get(partition, ()):
                    self._enqueue(partition, record)
            else:
                self._start_partition(partition)

    def _start_partition(self, partition: Any) -> None:
        """Note a newly assigned partition's committed offset, and rewind to its beginning."""
        committed = self._consumer.committed(partition) or 0
        if committed > self._consumer.end_offsets([partition])[partition]:
            committed = 0  # the topic has been recreated
        self._assigned[partition] = _AssignedPartition(AlarmFilter(self._min_severity), committed)
        self._consumer.seek_to_beginning(partition)
        message = "Sending to %s from offset %d of %s, as the group %s"
        log.info(message, self._destination.name, committed, partition.topic, self._group)

    def _enqueue(self, partition: Any, record: Record) -> None:
        """Show a record to the filter, and queue it if it passes and has not been sent."""
        assigned = self._assigned[partition]
        assigned.position = record.offset + 1
        is_new = record.offset >= assigned.committed
        alarm = AlarmRecord.parse(record)
        if alarm and assigned.alarm_filter.passes(alarm) and is_new:
            self._queue.append(_QueuedAlarm(alarm, partition, record.offset, time.monotonic()))
        elif is_new and not alarm:
            log.warning("Offset %d of %s is not an alarm", record.offset, record.topic)

    def _is_time_to_send(self) -> bool:
        now = time.monotonic()
        if not self._queue or now < self._retry_at:
            return False
        if not self._destination.takes_batches:
            return True
        is_idle = now > self._queue[-1].queued_at + _BATCH_IDLE_SECONDS
        return is_idle or now > self._queue[0].queued_at + _MAX_BATCH_SECONDS

    def _send(self) -> None:
        """Send the next alarm or batch, and back off if that fails.

        After an alarm has been rejected a few times, a later one is tried. That shows whether the
        destination rejects only that alarm, or all of them.
        """
        queue = self._queue
        skipped = min(self._rejections // _MAX_REJECTIONS, len(queue) - 1)
        batch = list(queue) if self._destination.takes_batches else [queue[skipped]]
        try:
            self._destination.send([queued.alarm for queued in batch])
            self._failures = self._rejections = 0
            if skipped and self._retry_or_drop(skipped):
                return  # the later alarm stays queued, so that it arrives again in the right order
        except UndeliveredError as error:
            if isinstance(error, RejectedError):
                self._rejections += 1
            if self._rejections >= _MAX_REJECTIONS * len(queue):
                self._rejections = 0  # all were rejected, so start again from the first
            self._back_off(error)
            return
        for _ in batch:
            queue.popleft()
        what = f"{len(batch):,} alarms" if len(batch) > 1 else batch[0].alarm.id
        log.info("Sent to %s: %s", self._destination.name, what)

    def _retry_or_drop(self, count: int) -> bool:
        """Try the first alarms once more and drop those rejected. Return whether any was sent."""
        any_sent = False
        for _ in range(count):
            alarm = self._queue[0].alarm
            try:
                self._destination.send([alarm])
                any_sent = True
            except RejectedError:
                name = self._destination.name
                log.error("Gave up %s: %s rejects it, and takes others", alarm.id, name)
            self._queue.popleft()
        return any_sent

    def _back_off(self, error: UndeliveredError) -> None:
        pause = min(_MIN_BACKOFF_SECONDS * 2 ** min(self._failures, 10), _MAX_BACKOFF_SECONDS)
        self._failures += 1
        self._retry_at = time.monotonic() + pause
        log.warning("Cannot send to %s: %s. Again in %g s", self._destination.name, error, pause)

    def _commit(self) -> None:
        """Commit each partition up to its first queued alarm, or else as far as it was read."""
        done = {partition: assigned.position for partition, assigned in self._assigned.items()}
        for queued in reversed(self._queue):
            done[queued.partition] = queued.offset
        new = {p: offset for p, offset in done.items() if offset > self._assigned[p].committed}
        if new:
            # A commit can fail, as in a rebalance. It is then retried, or the alarms are resent.
            with suppress(KafkaError):
                self._consumer.commit({p: OffsetAndMetadata(o, "", -1) for p, o in new.items()})
                for partition, offset in new.items():
                    self._assigned[partition].committed = offset

    def _has_caught_up(self) -> bool:
        ends = {partition: self._consumer.highwater(partition) for partition in self._assigned}
        return bool(ends) and all(
            end is not None and self._consumer.position(partition) >= end
            for partition, end in ends.items()
        )

    def _refresh(self) -> None:
        """Give the destination the open changes, and forget those that it finds to have ended."""
        self._refresh_at = time.monotonic() + _REFRESH_SECONDS
        for assigned in self._assigned.values():
            if open_changes := list(assigned.alarm_filter.open_changes.values()):
                try:
                    for alarm in self._destination.refresh(open_changes):
                        assigned.alarm_filter.forget(alarm)
                except UndeliveredError as error:
                    log.warning("Cannot reach %s: %s", self._destination.name, error)
