"""Publishing alarms and dead letters, for as long as it takes."""

import asyncio
import inspect
import logging
from collections.abc import Callable, Sequence
from typing import Any

import faust
from aiokafka import errors
from aiokafka.errors import KafkaError, MessageSizeTooLargeError, RecordListTooLargeError
from faust.exceptions import ProducerSendError

from nncusum_stream.formats.outgoing import OutgoingRecord
from nncusum_stream.formats.sentences import headline
from nncusum_stream.service.clients.wire import forbid_creation_by_producer
from nncusum_stream.service.health import Health

log = logging.getLogger(__name__)

_REFUSALS = (
    errors.NotEnoughReplicasError,
    errors.NotEnoughReplicasAfterAppendError,
    errors.TopicAuthorizationFailedError,
)
"""A new connection would meet these too."""


class Publisher:
    def __init__(
        self,
        app: faust.App,
        topics: dict[str, str],
        health: Health,
        on_event: Callable[[dict[str, Any]], Any] | None,
    ) -> None:
        self._app, self._topics, self._health, self._on_event = app, topics, health, on_event

    async def publish(self, records: Sequence[OutgoingRecord]) -> None:
        """Return once the broker has acknowledged every one."""
        letters = [record for record in records if record.alarm is None]
        await asyncio.gather(*(self._deliver("dead-letters", letter) for letter in letters))
        for letter in letters:
            self._health.dead_letter(letter)
        for record in records:  # one at a time, so that a retry cannot reorder them
            if record.alarm is not None:
                await self._deliver("alarms", record)
                self._health.event(record.alarm["kind"])
                log.info("%s: %s", (record.key or b"").decode(), headline(record.alarm))
                await self._call_back(record.alarm)

    async def _deliver(self, role: str, record: OutgoingRecord) -> None:
        topic = self._topics[role]
        while True:
            forbid_creation_by_producer(self._app, self._topics.values())
            headers: Any = list(record.headers)
            try:
                await self._app.producer.send_and_wait(
                    topic, record.key, record.value, None, None, headers
                )
            except (KafkaError, ProducerSendError, TimeoutError) as error:
                cause = error.__cause__ or error
                size = record.largest_part
                too_large = isinstance(cause, MessageSizeTooLargeError | RecordListTooLargeError)
                if too_large and record.alarm is None and size:
                    record = record.shortened(size // 2)
                    continue
                self._health.trouble(
                    role,
                    f"cannot publish to {topic}: {cause!r:.200}",
                    not (too_large or isinstance(cause, _REFUSALS)),
                )
                await asyncio.sleep(1)
            else:
                self._health.resolved(role)
                return

    async def _call_back(self, alarm: dict[str, Any]) -> None:
        try:
            if self._on_event and inspect.isawaitable(result := self._on_event(dict(alarm))):
                await result
        except Exception:  # the event is published, and the user's fault must not stop the stream
            log.exception("The on_event callback failed on %s", alarm["id"])
