"""Measuring how far behind a worker is, and whether it makes headway."""

import asyncio
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from nncusum_stream.service.clients.topic_reader import TopicReader
from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import ServiceError
from nncusum_stream.service.partitions.owner import PartitionOwner
from nncusum_stream.store.checkpoint_records import HELD_BACK, STATES

_ASK_SECONDS = 3  # between questions to Kafka. By judgement
_MOST_NAMED = 20  # held streams of a partition, since each is a series in Prometheus


class Gauges:
    """A consumer hears of a partition's end only when it fetches, so Kafka is asked as well."""

    def __init__(
        self,
        context: Context,
        owners: Mapping[str, PartitionOwner[Any]],
        feeds: Mapping[str, TopicReader],
    ) -> None:
        self._context, self._owners, self._feeds = context, owners, feeds
        self._ends: dict[str, dict[int, int]] = {role: {} for role in owners}
        self._positions: dict[tuple[str, int], int] = {}
        self.halts: list[str] = []
        """Where there was work and no headway, when Kafka was last asked."""

    def measure(self) -> None:
        health, owner = self._context.health, self._owners["observations"]
        states = Counter(dict.fromkeys(STATES, 0))
        health.lag.clear()
        for number, offset in owner.offsets().items():
            heard = self._feeds["observations"].highwater(number) or 0
            end = max(heard, self._ends["observations"].get(number, 0))
            health.lag.labels(number).set(max(end - offset, 0))
        health.last_seen.clear()
        health.quietest.clear()
        health.held.clear()
        for number, partition in owner.owned.items():
            states[HELD_BACK] += len(held := partition.holds.reasons)
            for key in sorted(held)[:_MOST_NAMED]:
                health.held.labels(number, key).set(1)
            summaries = list(partition.streams.summaries.values())
            states.update(summary.state for summary in summaries)
            if seen := [moment / 1000 for summary in summaries if (moment := summary.last_seen)]:
                health.last_seen.labels(number).set(max(seen))
                health.quietest.labels(number).set(min(seen))
        health.loaded.set(sum(partition.streams.loaded for partition in owner.owned.values()))
        for state, count in states.items():
            health.streams.labels(state).set(count)

    async def ask(self) -> None:
        started, halts = time.monotonic(), []
        if not await self._feeds["observations"].is_member():
            halts.append("it is not in the consumer group")
        for role, owner in self._owners.items():
            topic, numbers = self._context.settings.topics[role], list(owner.offsets())
            with suppress(ServiceError):  # the owner reports that
                ends = self._context.cluster.end_offsets
                self._ends[role] = await asyncio.to_thread(ends, topic, numbers, committed=True)
            halts += [f"it does not read {topic}:{n}" for n in numbers if self._is_halted(role, n)]
        self.halts = halts
        await asyncio.sleep(started + _ASK_SECONDS - time.monotonic())

    def _is_halted(self, role: str, number: int) -> bool:
        partition = self._owners[role].owned.get(number)
        if not (partition and partition.ready) or role in self._context.health.busy_since:
            return False
        # The consumer also passes over what is no record, such as a transaction's marker.
        position = max(partition.offset, self._feeds[role].position(number) or 0)
        before, self._positions[role, number] = self._positions.get((role, number)), position
        return bool(before == position < self._ends[role].get(number, 0))
