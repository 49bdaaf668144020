"""Holding back a stream whose stored state cannot be loaded, while the partition's others go on.

Its bytes stay in Redis and its records in Kafka. Once it can be loaded, the partition goes back to
its first unread record, and the other streams skip what they have read already.
"""

import logging
from collections.abc import Callable

from nncusum_stream.store.checkpoint_records import HeldStream, PartitionCheckpoint

log = logging.getLogger(__name__)


class HeldStreams:
    """The held streams of one partition. They are stored in its `head`."""

    def __init__(self, head: PartitionCheckpoint, partition: int) -> None:
        self._head, self._partition = head, partition

    @property
    def reasons(self) -> dict[str, str]:
        """By key, for the streams that cannot be loaded yet."""
        return {key: held.reason for key, held in list(self._head.held.items()) if held.reason}

    def skips(self, key: str, offset: int) -> bool:
        """Whether the stream is not to read the record at this offset now."""
        if held := self._head.held.get(key):
            return bool(held.reason) or offset < held.offset
        return offset < self._head.reread_until

    def hold(self, key: str, offset: int, reason: str) -> None:
        """The stream has read all its records before `offset`."""
        held = self._head.held.get(key)
        if not (held and held.reason):
            first = max(offset, held.offset if held else self._head.reread_until)
            self._head.held[key] = HeldStream(first, reason)
            self.report(key)

    def report(self, key: str) -> None:
        held = self._head.held[key]
        log.error(
            "Partition %d: %s is held back from offset %d, and its state is kept: %s",
            *(self._partition, _named(key), held.offset, held.reason),
        )

    def release(self, can_load: Callable[[str], bool]) -> bool:
        """Move the offset back for those that can be loaded. False if there are none.

        A failure ends the attempt and sends that key to the back, so each call costs little.
        """
        head, released = self._head, []
        for key in self.reasons:
            if not can_load(key):
                head.held[key] = head.held.pop(key)
                break
            released.append(key)
        if not released:
            return False
        for held in head.held.values():
            if not held.reason:
                held.offset = max(held.offset, head.offset)
        head.reread_until = max(head.reread_until, head.offset)
        for key in released:
            held = head.held[key]
            held.reason, head.offset = "", min(head.offset, held.offset)
            message = "Partition %d: %s goes on from offset %d"
            log.info(message, self._partition, _named(key), held.offset)
        return True

    def forget_caught_up(self) -> None:
        head = self._head
        if head.held and head.offset >= head.reread_until:
            head.held = {key: held for key, held in head.held.items() if held.reason}

    def restart_offsets(self) -> None:
        """The offsets from the head's on now belong to other records."""
        head = self._head
        head.reread_until = min(head.reread_until, head.offset)
        for held in head.held.values():
            held.offset = min(held.offset, head.offset)


def _named(key: str) -> str:
    return f"key {key}" if key else "the stream"
