"""Record in Redis that this worker is alive, for `status` and the live page."""

import asyncio
import socket
import uuid
from collections.abc import Callable
from contextlib import suppress

from nncusum_stream.service.clients.stores import redis_errors
from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import ServiceError
from nncusum_stream.store.workers import HEARTBEAT_SECONDS, Heartbeat, WorkerRegistry


class HeartbeatSender:
    def __init__(self, context: Context) -> None:
        self._settings = context.settings
        self._id = uuid.uuid4().hex
        self._workers = WorkerRegistry(context.redis, context.settings.name)
        self._health = context.health
        self.page: str | None = None  # the URL of this worker's live page

    async def step(self) -> None:
        heartbeat = Heartbeat(socket.gethostname(), self.page, self._health.unreadable)
        await self._try(lambda: self._workers.send_heartbeat(self._id, heartbeat))
        await asyncio.sleep(HEARTBEAT_SECONDS)

    async def stop(self) -> None:
        await self._try(lambda: self._workers.leave(self._id))

    async def _try(self, write: Callable[[], None]) -> None:
        """Write to Redis and ignore a failure, which the agents report."""
        with suppress(ServiceError, TimeoutError), redis_errors(self._settings):
            await asyncio.wait_for(asyncio.to_thread(write), HEARTBEAT_SECONDS)
