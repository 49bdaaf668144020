"""Polling Kafka for the end offsets of the owned partitions, which advance their watermarks.

A partition's watermark is the time up to which all its records have been read. Silence is
measured against it.
"""

import asyncio
import time
from contextlib import suppress

from nncusum_stream.service.clients.topic_reader import TopicReader
from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import ServiceError
from nncusum_stream.service.partitions.observations import ObservationPartition
from nncusum_stream.service.partitions.owner import PartitionOwner

_POLL_SECONDS = 0.5  # by judgement


class EndOffsetPoller:
    def __init__(
        self, context: Context, owner: PartitionOwner[ObservationPartition], reader: TopicReader
    ) -> None:
        self._context = context
        self._owner = owner
        self._reader = reader
        self._last_positions: dict[int, tuple[int, int | None]] = {}

    async def step(self) -> None:
        """Poll once. The ends include open transactions, since records may wait behind one."""
        asked_at = time.time()
        owned = dict(self._owner.owned)
        topic = self._context.settings.topics["observations"]
        with suppress(ServiceError):  # the owner reports that
            ends = await asyncio.to_thread(self._context.cluster.end_offsets, topic, list(owned))
            for number, partition in owned.items():
                partition.watermark.note_end(asked_at, ends[number])
                partition.watermark.advance(self._read_up_to(number, partition.offset))
        await asyncio.sleep(_POLL_SECONDS)

    def _read_up_to(self, number: int, offset: int) -> int:
        """Return the offset before which the partition has no unread record.

        The consumer's position is past a final transaction marker, which the partition's `offset`
        is not. But it may also be past records in flight, so it counts only if nothing has moved
        since the last poll.
        """
        position = self._reader.position(number) if self._reader.idle.is_set() else None
        is_at_rest = self._last_positions.get(number) == (offset, position)
        self._last_positions[number] = offset, position
        return max(offset, position or 0) if is_at_rest else offset
