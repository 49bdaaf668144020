"""This module holds back a stream whose stored state cannot be loaded, while the others go on.

The held stream's bytes stay in Redis and its records in Kafka. Once it can be loaded, the partition
rewinds to its first unread record, and the other streams skip what they have already read.
"""

import logging
from collections.abc import Callable

from nncusum_stream.store.checkpoint_records import HeldStream, PartitionCheckpoint

log = logging.getLogger(__name__)


class HeldStreams:
    """HeldStreams manages the list of held streams in one partition's checkpoint record.

    A stream that can be loaded again stays listed, with an empty reason, until it has caught up.
    """

    def __init__(self, checkpoint: PartitionCheckpoint, partition: int) -> None:
        self._checkpoint = checkpoint
        self._partition = partition

    @property
    def reasons(self) -> dict[str, str]:
        """The reason why each stream cannot be loaded yet, by key."""
        streams = list(self._checkpoint.held.items())  # a copy: the metrics' thread asks too
        return {key: held.reason for key, held in streams if held.reason}

    def skips(self, key: str, offset: int) -> bool:
        """Return whether the stream must skip this record, being held or having read it."""
        if held := self._checkpoint.held.get(key):
            return bool(held.reason) or offset < held.offset
        return offset < self._checkpoint.reread_until

    def hold(self, key: str, reason: str, offset: int | None = None) -> None:
        """Hold back a stream that has read its records before `offset`, or the checkpoint's."""
        checkpoint = self._checkpoint
        offset = checkpoint.offset if offset is None else offset
        held = checkpoint.held.get(key)
        if not (held and held.reason):
            first_unread = max(offset, held.offset if held else checkpoint.reread_until)
            checkpoint.held[key] = HeldStream(first_unread, reason)
            self._log_held(key)

    def resume(self, unreadable: dict[str, str]) -> None:
        """Log the streams that the last owner held, and hold these keys too, for these reasons."""
        for key in self.reasons:
            self._log_held(key)
        for key, reason in unreadable.items():
            self.hold(key, reason)

    def _log_held(self, key: str) -> None:
        held = self._checkpoint.held[key]
        message = "Partition %d: %s is held back from offset %d, and its state is kept: %s"
        log.error(message, self._partition, _describe(key), held.offset, held.reason)

    def release(self, can_load: Callable[[str], bool]) -> bool:
        """Rewind the partition for the streams that can be loaded, and return whether any can.

        The first failure ends the attempt and moves that key to the back, so a call costs little.
        """
        checkpoint = self._checkpoint
        released = []
        for key in self.reasons:
            if not can_load(key):
                checkpoint.held[key] = checkpoint.held.pop(key)
                break
            released.append(key)
        if not released:
            return False
        for held in checkpoint.held.values():
            if not held.reason:
                held.offset = max(held.offset, checkpoint.offset)
        checkpoint.reread_until = max(checkpoint.reread_until, checkpoint.offset)
        for key in released:
            held = checkpoint.held[key]
            held.reason = ""
            checkpoint.offset = min(checkpoint.offset, held.offset)
            message = "Partition %d: %s goes on from offset %d"
            log.info(message, self._partition, _describe(key), held.offset)
        return True

    def forget_caught_up(self) -> None:
        """Remove the released streams from the list once the rewound records have been read."""
        checkpoint = self._checkpoint
        if checkpoint.held and checkpoint.offset >= checkpoint.reread_until:
            checkpoint.held = {key: held for key, held in checkpoint.held.items() if held.reason}

    def restart_offsets(self) -> None:
        """Cap every offset at the checkpoint's, because Kafka will reuse the later ones."""
        checkpoint = self._checkpoint
        checkpoint.reread_until = min(checkpoint.reread_until, checkpoint.offset)
        for held in checkpoint.held.values():
            held.offset = min(held.offset, checkpoint.offset)


def _describe(key: str) -> str:
    return f"key {key}" if key else "the stream"
