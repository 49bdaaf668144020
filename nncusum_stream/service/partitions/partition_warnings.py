"""What is amiss with a partition's records and keys, short of a dead letter."""

import logging
from collections.abc import Callable, Mapping

from nncusum_stream.formats.sentences import printable
from nncusum_stream.service.context import Context
from nncusum_stream.store.checkpoint_records import StreamSummary, UnusedInput
from nncusum_stream.store.checkpoints import Checkpoints

log = logging.getLogger(__name__)

_NAMED_KEYS = 5


class PartitionWarnings:
    def __init__(
        self, context: Context, partition: int, unused: UnusedInput, notice: Callable[[str], None]
    ) -> None:
        self._context, self._partition, self._notice = context, partition, notice
        self._unused, self._unknown_told, self._late_told = unused, 0, unused.late_readings

    def forget_unknown_fields(self) -> None:
        self._unused.unknown_fields, self._unknown_told = {}, 0

    def warn_of_unused(self) -> None:
        unused, health = self._unused, self._context.health
        if len(unused.unknown_fields) > self._unknown_told:
            names = printable(", ".join(list(unused.unknown_fields)[self._unknown_told :]))
            log.warning(
                "Partition %d: not in the reference, so not watched: %s", self._partition, names
            )
            self._unknown_told = len(unused.unknown_fields)
        if unused.late_readings > self._late_told:
            message = "Some readings come twice, or too late for their rows; `status` counts them"
            health.now_and_then("late", logging.WARNING, message, seconds=3600)
            self._late_told = unused.late_readings

    def look_for_keys_elsewhere(self, keys: list[str]) -> None:
        """After saving them, so that of two partitions the later one surely sees the other."""
        for other, store in self._others(keys):
            if twice := store.among(keys):
                more = f" and {len(twice) - _NAMED_KEYS:,} more" if len(twice) > _NAMED_KEYS else ""
                self._notice(
                    f"key {printable(', '.join(twice[:_NAMED_KEYS]))}{more} is in partition {other}"
                    " too, and each has a detector that sees only a part:"
                    " have the producer send a key to one partition"
                )
                return

    def moved_away(self, keys: list[str], here: Mapping[str, StreamSummary]) -> set[str]:
        """Those that have since been heard in another partition, as when partitions are added."""
        return {
            key
            for _, store in self._others(keys)
            for key in store.among(keys)
            if (there := store.summary(key)) and there.heard > here[key].heard
        }

    def _others(self, keys: list[str]) -> list[tuple[int, Checkpoints]]:
        context, settings = self._context, self._context.settings
        is_needed = keys and settings.keyed
        topic = context.cluster.topic(settings.topics["observations"]) if is_needed else None
        numbers = [n for n in (topic.partitions if topic else ()) if n != self._partition]
        return [(n, Checkpoints(context.redis, settings.name, n)) for n in numbers]
