"""A partition's streams: loaded when needed, saved when changed, freed when idle or too many."""

import logging
import time
from collections.abc import Callable, Iterable

from nncusum_stream.detection.fields.cells import RecordError
from nncusum_stream.detection.storage.envelope import DamagedError
from nncusum_stream.service.context import Context
from nncusum_stream.service.partitions.stream import Stream
from nncusum_stream.service.profiles.versions import Version
from nncusum_stream.store.checkpoints import Checkpoints, Head, Summary

_MOST_UNSAVED_BYTES = 200e6  # a checkpoint is one command, and Redis takes 1 GB at most


class Streams:
    """Keyed by record key, or by "" where the partition is one stream."""

    def __init__(
        self,
        context: Context,
        store: Checkpoints,
        notice: Callable[[str], None],
        room: Callable[[], float],
    ) -> None:
        self._context, self._store, self._notice, self._room = context, store, notice, room
        self.summaries = store.summaries()
        self._loaded: dict[str, Stream] = {}
        self._changed: set[str] = set()
        self._dropped: set[str] = set()
        self._new: list[str] = []
        self._latest: Stream | None = None
        self._swept = -1
        self._expiry = 1000 * context.settings.key_expiry * context.settings.keyed

    @property
    def unsaved(self) -> bool:
        return bool(self._changed or self._dropped)

    @property
    def overdue(self) -> bool:
        """Whether one more unsaved stream may make a checkpoint too large."""
        return len(self._changed) > 1 and self._size() * len(self._changed) > _MOST_UNSAVED_BYTES

    @property
    def crowded(self) -> bool:
        """Whether to save now, so that some can be freed."""
        return self.overdue or self._size() * (len(self._loaded) - 1) > 1.1 * self._room()

    @property
    def loaded(self) -> int:
        return len(self._loaded)

    def get(self, key: str, version: Version | None, clock: int) -> Stream:
        """The stream, to be changed. Raises `RecordError` for a key too many."""
        if key in self.summaries and self._expired(key, clock):
            self.drop([key])
        if key not in self.summaries:
            most = self._context.settings.max_keys
            if len(self.summaries) >= most:
                self._sweep(clock)
            if len(self.summaries) >= most:
                raise RecordError("key", f"the partition already has --max-keys {most:,} keys")
            self.summaries[key] = Summary()
            self._new.append(key)
            self._loaded[key] = Stream(self._context, key, version, self.summaries[key])
        elif key not in self._loaded:
            self._loaded[key] = self._load(key, version)
        stream = self._latest = self._loaded[key]
        stream.summary.seen, stream.used = clock, time.monotonic()
        self._changed.add(key)
        return stream

    def take_new_keys(self) -> list[str]:
        """Those that have come since this was last asked."""
        new, self._new = self._new, []
        return [key for key in dict.fromkeys(new) if key in self.summaries]

    def drop(self, keys: Iterable[str]) -> None:
        for key in list(keys):
            del self.summaries[key]
            self._loaded.pop(key, None)
            self._changed.discard(key)
            self._dropped.add(key)

    def save(self, head: Head) -> None:
        self._sweep(head.clock)
        self._store.save(
            head, {key: self._loaded[key].stored() for key in self._changed}, self._dropped
        )
        self._changed.clear()
        self._dropped.clear()
        self._make_room()

    def unload(self, idle_seconds: float) -> None:
        """Free the saved detectors that have been idle that long."""
        oldest = time.monotonic() - idle_seconds
        for key in [key for key, stream in self._loaded.items() if stream.used <= oldest]:
            if key not in self._changed:
                del self._loaded[key]

    def _size(self) -> int:
        """The latest stream's stands for all."""
        return self._latest.size if self._latest else 0

    def _make_room(self) -> None:
        """Free the detectors that were used longest ago. The latest always stays."""
        over = sum(stream.size for stream in self._loaded.values()) - self._room()
        if over <= 0 or len(self._loaded) < 2:
            return
        self._context.health.now_and_then(
            "memory",
            logging.WARNING,
            "The detectors in use do not fit --detector-memory, so they take turns, which is slow",
            seconds=3600,
        )
        for key in sorted(self._loaded, key=lambda key: self._loaded[key].used)[:-1]:
            if over > 0:
                over -= self._loaded.pop(key).size

    def _expired(self, key: str, clock: int) -> bool:
        """By the records' own timestamps, so that a replay decides the same."""
        return 0 < self._expiry < clock - self.summaries[key].seen

    def _sweep(self, clock: int) -> None:
        if self._expiry and clock != self._swept:
            self._swept = clock
            self.drop(key for key in self.summaries if self._expired(key, clock))

    def _load(self, key: str, version: Version | None) -> Stream:
        stored = self._store.detector(key)
        self._store.verify()  # or this could be another worker's later state
        try:
            if stored[0] is None:
                raise DamagedError("its state is missing from Redis")
            return Stream(self._context, key, version, self.summaries[key], stored)
        except DamagedError as error:
            which = f"the detector of key {key}" if key else "the detector"
            self._notice(f"{which} starts afresh at the checkpoint's offset: {error}")
            self._dropped.add(key)
            return Stream(self._context, key, version, self.summaries[key])
