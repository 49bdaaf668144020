"""Asking Kafka where the partitions end, so that each knows its horizon."""

import asyncio
import time
from contextlib import suppress

from nncusum_stream.service.clients.topic_reader import TopicReader
from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import ServiceError
from nncusum_stream.service.partitions.observations import ObservationPartition
from nncusum_stream.service.partitions.owner import PartitionOwner


class EndOffsetPoller:
    def __init__(
        self, context: Context, owner: PartitionOwner[ObservationPartition], feed: TopicReader
    ) -> None:
        self._context, self._owner, self._feed = context, owner, feed
        self._rested_at: dict[int, tuple[int, int | None]] = {}

    async def step(self) -> None:
        """The end counts open transactions, since a stream's records may wait behind one."""
        asked_at, owned = time.time(), dict(self._owner.owned)
        topic = self._context.settings.topics["observations"]
        with suppress(ServiceError):  # the owner reports that
            ends = await asyncio.to_thread(self._context.cluster.end_offsets, topic, list(owned))
            for number, partition in owned.items():
                partition.watermark.saw_end(asked_at, ends[number])
                partition.watermark.has_read(self._read_up_to(number, partition.offset))
        await asyncio.sleep(0.5)

    def _read_up_to(self, number: int, offset: int) -> int:
        """Past the last record may be a transaction's marker, which only the consumer has seen.

        It may also have records on their way to us, unless nothing has moved since the last look.
        """
        now = offset, self._feed.position(number) if self._feed.hungry.is_set() else None
        before, self._rested_at[number] = self._rested_at.get(number), now
        return max(offset, now[1] or 0) if before == now else offset
