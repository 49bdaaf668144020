"""What Redis can add to a notification. `notify` works without it."""

import time
from collections.abc import Callable, Collection
from contextlib import closing
from typing import TypeVar

from redis import Redis

from nncusum_stream.serde.envelope import StorageError
from nncusum_stream.service.clients.stores import connect_redis, redis_errors
from nncusum_stream.service.errors import ServiceError
from nncusum_stream.service.notifying.alarm import AlarmRecord
from nncusum_stream.service.settings import USUAL_PORT, Client
from nncusum_stream.store.checkpoints import Checkpoints
from nncusum_stream.store.workers import Workers

_FRESH_SECONDS = 30  # of a worker's address. By judgement

_Result = TypeVar("_Result")


class Lookup:
    def __init__(self, settings: Client, page: str | None) -> None:
        self._settings, self._is_given = settings, bool(page)
        self._page, self._fresh_until = page or f"http://127.0.0.1:{USUAL_PORT}/", 0.0

    def page(self) -> str:
        if not self._is_given and time.monotonic() > self._fresh_until:
            workers = self._ask(lambda redis: Workers(redis, self._settings.name).alive())
            self._page = next((w.page for w in workers or () if w.page), self._page)
            self._fresh_until = time.monotonic() + _FRESH_SECONDS
        return self._page

    def ended(self, changes: Collection[AlarmRecord]) -> list[AlarmRecord]:
        """Those that will get no recovery: the stream has adapted, has expired or was reset."""
        return self._ask(lambda redis: self._ended(redis, changes)) or []

    def _ended(self, redis: Redis, changes: Collection[AlarmRecord]) -> list[AlarmRecord]:
        over = []
        for number in {alarm.subject.partition for alarm in changes}:
            store = Checkpoints(redis, self._settings.name, number)
            head, summaries = store.head(), store.summaries()
            for alarm in changes:
                partition, key, is_silence = alarm.subject
                is_read = head and head.offset > alarm.fields["offset"] and key not in head.held
                if partition == number and is_read:
                    summary = summaries.get(key)
                    if not (summary and (summary.silent if is_silence else summary.changed)):
                        over.append(alarm)
        return over

    def _ask(self, question: Callable[[Redis], _Result]) -> _Result | None:
        try:
            with closing(connect_redis(self._settings)) as redis, redis_errors(self._settings):
                return question(redis)
        except (ServiceError, StorageError):
            return None
