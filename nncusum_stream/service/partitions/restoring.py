"""A partition's stored head, brought in line with Kafka and the settings."""

import time
from collections.abc import Callable
from typing import NamedTuple

from nncusum_stream.serde.envelope import DamagedError
from nncusum_stream.service.context import Context
from nncusum_stream.service.partitions.position import after_retention, current_log
from nncusum_stream.service.streams.streams import PartitionStreams
from nncusum_stream.store.checkpoint_records import LEARNING_FIRST, PartitionCheckpoint
from nncusum_stream.store.checkpoints import Checkpoints

_STANDSTILL = 20  # seconds, as before a transaction's marker at the end. By judgement


class Restored(NamedTuple):
    head: PartitionCheckpoint
    starts_over: bool  # so nothing that was announced still holds
    was_lost: bool = False


class Rebuilding:
    """After a wipe, what was accepted must be back before any observation is judged again."""

    def __init__(self, context: Context) -> None:
        self._pool, topic = context.pool, context.settings.topics["reference"]
        self._end = (
            context.cluster.end_offsets(topic, [0])[0] if context.cluster.topic(topic) else 0
        )
        self._offset, self._since = 0, time.monotonic()

    def is_done(self) -> bool:
        if (position := self._pool.position(0)) and position.offset != self._offset:
            self._offset, self._since = position.offset, time.monotonic()
        return self._offset >= self._end or time.monotonic() > self._since + _STANDSTILL


def restored(
    context: Context,
    store: Checkpoints,
    partition: int,
    streams: PartitionStreams,
    notice: Callable[[str], None],
) -> Restored:
    settings, topic = context.settings, context.settings.topics["observations"]
    streams_by = ",".join(settings.key_field) or settings.stream_by
    streams_by += LEARNING_FIRST * bool(settings.learn_first)
    current, absence = current_log(context, topic), "Redis has no checkpoint"
    committed = context.cluster.committed(context.group, topic, partition)
    try:
        head = store.head()
    except DamagedError as error:
        head, absence, committed = None, str(error), max(committed, 1)
    if head is None:
        first = context.cluster.first_offset(topic, partition)
        if was_lost := bool(committed or streams.summaries):
            notice(f"{absence}, so all from offset {first} is read again")
        streams.drop(streams.summaries)
        return Restored(PartitionCheckpoint(current, first, streams_by), True, was_lost)
    if is_new_topic := head.log != current:
        notice(f"{topic} is a new topic; the detectors go on from its first record")
        head.incarnation += bool(head.offset)
        head.log, head.offset = current, context.cluster.first_offset(topic, partition)
    elif committed > max(head.offset, head.reread_until):
        notice(f"Redis went back: offsets {head.offset} to {committed - 1} are read again")
    head.offset = after_retention(context, topic, partition, head.offset, notice)
    if head.streams_by != streams_by:
        notice(
            f"streams were by {head.streams_by} and are now by {streams_by}: detectors start afresh"
        )
        streams.drop(streams.summaries)
        head.streams_by, head.version = streams_by, 0
        head.offset, head.held = max(head.offset, head.reread_until), {}
    head.literal = head.literal and bool(streams.summaries)
    return Restored(head, is_new_topic)
