"""Telling a worker that is stuck from one that rightly waits.

A restart mends stale connections, and cannot mend a service that is down. So a worker is stuck
only if it has long made no headway while new connections to Kafka and Redis have kept working.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Collection
from contextlib import closing

from nncusum_stream.service.clients.cluster import Cluster
from nncusum_stream.service.clients.stores import connect_redis, redis_errors
from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import ServiceError

log = logging.getLogger(__name__)

STALLED_SECONDS = 300  # on one step, which may be a calibration. By judgement
_TRIALS = 9  # of new connections, within --stuck-seconds
_TRIAL_SECONDS = 60


class Watchdog:
    def __init__(self, context: Context, connect: Callable[[], Cluster]) -> None:
        """`connect` makes a new client of Kafka."""
        self._context, self._connect = context, connect
        self._patience = context.settings.stuck_seconds
        self._since: dict[str, float] = {}  # by what holds it up
        self._reachable_since: float | None = None
        self._tried = 0.0

    async def step(self, halts: Collection[str]) -> None:
        """`halts` are in words, and are those that do not show as troubles."""
        health, now = self._context.health, time.monotonic()
        reasons = [*halts, *(f"it holds back on {subject}" for subject in health.mendable)]
        self._since = {reason: self._since.get(reason, now) for reason in reasons}
        oldest = min(self._since.values(), default=now)
        if not reasons:
            self._reachable_since = None
        elif now > max(oldest, self._tried) + self._patience / _TRIALS:
            await self._try_afresh()
        since = now if self._reachable_since is None else self._reachable_since
        stuck = [r for r, at in self._since.items() if now > max(at, since) + self._patience]
        for role, at in list(health.busy_since.items()):
            if now > at + STALLED_SECONDS and not health.is_publishing_held:
                stuck.append(f"the {role} agent is stalled")
        if stuck:
            message = f"Stuck, so the liveness probe fails: {'; '.join(stuck)}"
            health.now_and_then("stuck", logging.ERROR, message)
        health.stuck = stuck

    async def _try_afresh(self) -> None:
        try:
            await asyncio.wait_for(asyncio.to_thread(self._use_both), _TRIAL_SECONDS)
        except (ServiceError, TimeoutError):
            self._reachable_since = None
        else:
            self._reachable_since = self._reachable_since or time.monotonic()
        self._tried = time.monotonic()

    def _use_both(self) -> None:
        """All that a worker needs: each partition's leader, the coordinator, and each slot."""
        context, settings = self._context, self._context.settings
        slots = ["reference"]
        with closing(self._connect()) as cluster:
            for role, name in settings.topics.items():
                if (topic := cluster.topic(name)) is None:
                    raise ServiceError(f"the topic {name} does not exist")
                cluster.end_offsets(name, topic.partitions)
                slots += [f"partition-{n}" for n in topic.partitions if role == "observations"]
            cluster.committed(context.group, settings.topics["observations"], 0)
        with closing(connect_redis(settings)) as store, redis_errors(settings):
            for slot in slots:
                store.set(f"{settings.name}:{{{slot}}}:probe", 1, px=1)
