"""From the alarms topic to one destination, as a consumer group: send first, and then commit."""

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
from nncusum_stream.service.notifying.membership import SESSION, Membership
from nncusum_stream.service.notifying.settings import Destinations
from nncusum_stream.service.settings import Client

log = logging.getLogger(__name__)

# All in seconds, and by judgement.
_LULL, _LONGEST_GATHERING = 2, 10  # a folded message waits for the one, and at most the other
_FIRST_RETRY, _LAST_RETRY = 0.5, 15
_REMINDER = 15
_LOOKUP = 30  # between two looks for new partitions
_POLL = 0.2
_TURN = 1  # of sending, between two commits

_MOST_QUEUED = 20_000
_REJECTIONS = 3  # of one alarm, before the next is tried


class _Queued(NamedTuple):
    alarm: AlarmRecord
    partition: Any
    offset: int
    came: float


@dataclass
class _Owned:
    alarm_filter: AlarmFilter
    committed: int  # all before it was sent, and is read only for the sieve
    read: int = 0


class Relay:
    def __init__(
        self, client: Client, wishes: Destinations, destination: Destination, stop: threading.Event
    ) -> None:
        self._client, self._wishes = client, wishes
        self._destination, self._stop = destination, stop
        mark = hashlib.sha256(destination.url.encode()).hexdigest()[:12]
        suffix = f"{wishes.group}.{destination.slug}" if wishes.group else mark
        self._group = f"{client.name}.notify.{suffix}"
        self._consumer: Any = None
        self._owned: dict[Any, _Owned] = {}
        self._queue: deque[_Queued] = deque()
        self._failures, self._retry_at, self._remind_at = 0, 0.0, 0.0
        self._rejections = 0

    def run(self) -> None:
        """Until it is told to stop. Whatever Kafka does, it starts over from what is committed."""
        while not self._stop.is_set():
            try:
                with kafka_errors(self._client), closing(self._connect()) as self._consumer:
                    membership = Membership(self._forget)
                    membership.subscribe(self._consumer, self._client.topics["alarms"])
                    while not self._stop.is_set():
                        self._step()
                        membership.check()
                    self._commit()
            except ServiceError as error:
                log.error("Will try again: %s", error)
                self._stop.wait(SESSION / 2)

    def _forget(self) -> None:
        """All that was sent has been committed already."""
        self._owned, self._queue, self._rejections = {}, deque(), 0

    def _connect(self) -> Any:
        self._forget()
        return KafkaConsumer(
            **kafka_options(self._client),
            group_id=self._group,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            allow_auto_create_topics=False,
            session_timeout_ms=1000 * SESSION,
            heartbeat_interval_ms=200 * SESSION,
            metadata_max_age_ms=1000 * _LOOKUP,
            fetch_max_wait_ms=100,
        )

    def _step(self) -> None:
        self._read()
        deadline = time.monotonic() + _TURN
        while self._is_time_to_send() and time.monotonic() < deadline and not self._stop.is_set():
            self._send()
        self._commit()
        if not self._queue and time.monotonic() > self._remind_at and self._has_caught_up():
            self._remind()

    def _read(self) -> None:
        consumer = self._consumer
        is_full = len(self._queue) >= _MOST_QUEUED
        (consumer.pause if is_full else consumer.resume)(*consumer.assignment())
        fetched = consumer.poll(0 if self._is_time_to_send() else 1000 * _POLL, 5000)
        for partition in consumer.assignment():
            if partition in self._owned:
                for record in fetched.get(partition, ()):
                    self._take(partition, record)
            else:
                self._begin(partition)

    def _begin(self, partition: Any) -> None:
        committed = self._consumer.committed(partition) or 0
        if committed > self._consumer.end_offsets([partition])[partition]:  # it is a new topic
            committed = 0
        self._owned[partition] = _Owned(AlarmFilter(self._wishes.min_severity), committed)
        self._consumer.seek_to_beginning(partition)
        log.info(
            "Sending to %s from offset %d of %s, as the group %s",
            *(self._destination.name, committed, partition.topic, self._group),
        )

    def _take(self, partition: Any, record: Record) -> None:
        owned, alarm = self._owned[partition], AlarmRecord.read(record)
        owned.read, is_new = record.offset + 1, record.offset >= owned.committed
        if alarm and owned.alarm_filter.passes(alarm) and is_new:
            self._queue.append(_Queued(alarm, partition, record.offset, time.monotonic()))
        elif is_new and not alarm:
            log.warning("Offset %d of %s is not an alarm", record.offset, record.topic)

    def _is_time_to_send(self) -> bool:
        now, queue = time.monotonic(), self._queue
        if not queue or now < self._retry_at:
            return False
        is_gathered = now > min(queue[-1].came + _LULL, queue[0].came + _LONGEST_GATHERING)
        return is_gathered or not self._destination.folds

    def _send(self) -> None:
        """After an alarm has been rejected a few times, a later one is tried."""
        queue, name = self._queue, self._destination.name
        passed = min(self._rejections // _REJECTIONS, len(queue) - 1)
        sent = list(queue) if self._destination.folds else [queue[passed]]
        try:
            self._destination.send([queued.alarm for queued in sent])
            self._failures = self._rejections = 0
            if passed and self._last_chance(passed):
                return  # so the later one is sent again, in its turn
        except UndeliveredError as error:
            self._rejections += isinstance(error, RejectedError)
            if self._rejections >= _REJECTIONS * len(queue):
                self._rejections = 0
            self._fail(error)
            return
        for _ in sent:
            queue.popleft()
        log.info("Sent to %s: %s", name, f"{len(sent):,} alarms" if sent[1:] else sent[0].alarm.id)

    def _last_chance(self, count: int) -> bool:
        """For the first alarms, now that the destination has taken another. True if any went."""
        any_went = False
        for _ in range(count):
            try:
                self._destination.send([alarm := self._queue[0].alarm])
                any_went = True
            except RejectedError:
                name = self._destination.name
                log.error("Gave up %s: %s rejects it, and takes others", alarm.id, name)
            self._queue.popleft()
        return any_went

    def _fail(self, error: UndeliveredError) -> None:
        pause = min(_FIRST_RETRY * 2 ** min(self._failures, 10), _LAST_RETRY)
        self._failures, self._retry_at = self._failures + 1, time.monotonic() + pause
        log.warning("Cannot send to %s: %s. Again in %g s", self._destination.name, error, pause)

    def _commit(self) -> None:
        done = {partition: owned.read for partition, owned in self._owned.items()}
        for queued in reversed(self._queue):
            done[queued.partition] = queued.offset
        new = {p: offset for p, offset in done.items() if offset > self._owned[p].committed}
        if new:
            with suppress(KafkaError):  # as in a rebalance. It is tried again, or sent again
                self._consumer.commit({p: OffsetAndMetadata(o, "", -1) for p, o in new.items()})
                for partition, offset in new.items():
                    self._owned[partition].committed = offset

    def _has_caught_up(self) -> bool:
        ends = {partition: self._consumer.highwater(partition) for partition in self._owned}
        return bool(ends) and all(
            end is not None and self._consumer.position(partition) >= end
            for partition, end in ends.items()
        )

    def _remind(self) -> None:
        self._remind_at = time.monotonic() + _REMINDER
        for owned in self._owned.values():
            if standing := owned.alarm_filter.standing:
                try:
                    for alarm in self._destination.remind(list(standing.values())):
                        owned.alarm_filter.forget(alarm)
                except UndeliveredError as error:
                    log.warning("Cannot reach %s: %s", self._destination.name, error)
