"""A partition's streams: loaded when needed, saved when changed, freed when idle or too many."""

import logging
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from copy import copy

from nncusum_stream.serde.envelope import DamagedError, UnreadableError
from nncusum_stream.service.context import Context
from nncusum_stream.service.streams.normal_states import NormalStates
from nncusum_stream.service.streams.stream import Stream
from nncusum_stream.store.checkpoint_records import PartitionCheckpoint, StreamSummary
from nncusum_stream.store.checkpoints import Checkpoints, StoredStream, StreamUpdate
from nncusum_stream.tabular.cells import RecordError

_MOST_UNSAVED_BYTES = 200e6  # a checkpoint is one command, and Redis takes 1 GB at most
_SMALL_STATE = 100_000  # bytes. By judgement
_LONGEST_LOADING = 10  # seconds, which may include calibrating accepted states. By judgement


class PartitionStreams:
    """Keyed by record key, or by "" where the partition is one stream."""

    def __init__(
        self,
        context: Context,
        store: Checkpoints,
        notice: Callable[[str], None],
        room: Callable[[], float],
        normal_states: Callable[[str], NormalStates],
    ) -> None:
        self._context, self._store, self._notice, self._room = context, store, notice, room
        self._normal_states = normal_states
        self.unreadable: dict[str, str] = {}
        """Why some keys' summaries could not be loaded."""
        self.summaries = store.summaries(self.unreadable)
        self._loaded: dict[str, Stream] = {}
        self._changed: set[str] = set()
        self._amended: set[str] = set()  # in their summaries alone
        self._dropped: set[str] = set()
        self._new: list[str] = []
        self._loaded_size = self._unsaved_size = 0  # in bytes, roughly
        self._swept, self._loading_seconds = -1, 0.0
        self._expiry = 1000 * context.settings.key_expiry * context.settings.keyed
        self.overdue = False
        """Whether one more unsaved stream may make a checkpoint too large, or too late."""

    @property
    def unsaved(self) -> bool:
        return bool(self._changed or self._amended or self._dropped)

    @property
    def crowded(self) -> bool:
        """Whether to save now, so that some can be freed."""
        return self.overdue or (len(self._loaded) > 1 and self._loaded_size > 1.1 * self._room())

    @property
    def loaded(self) -> int:
        return len(self._loaded)

    def get(self, key: str, clock: int) -> Stream:
        """The stream, to be changed. Raises `RecordError` for a key too many.

        After an `UnreadableError` the stream has been set aside.
        """
        if self._expiry and key in self.summaries and self._expired(key, clock):
            self.drop([key])
        if (stream := self._loaded.get(key)) is None:
            began = time.monotonic()
            try:
                stream = self._load(key) if key in self.summaries else self._add(key, clock)
            except UnreadableError:
                self.set_aside([key])
                raise
            self._loaded[key], self._loaded_size = stream, self._loaded_size + stream.size
            self._loading_seconds += time.monotonic() - began
        if key not in self._changed:
            self._changed.add(key)
            stream.used = time.monotonic()
            self._unsaved_size += _likely_written(stream.state_size)
            self.overdue = self._is_too_much()
        return stream

    def amend(self, key: str) -> StreamSummary:
        """Its summary, to be changed."""
        self._amended.add(key)
        return self.summaries[key]

    def take_new_keys(self) -> list[str]:
        """Those that have come since this was last asked."""
        new, self._new = self._new, []
        return [key for key in dict.fromkeys(new) if key in self.summaries]

    def drop(self, keys: Iterable[str]) -> None:
        for key in list(keys):
            del self.summaries[key]
            self._loaded.pop(key, None)
            self._changed.discard(key)
            self._amended.discard(key)
            self._dropped.add(key)

    def set_aside(self, keys: Iterable[str]) -> None:
        """Forget them here, so that nothing changes what Redis has of them."""
        for key in keys:
            self.summaries.pop(key, None)
            self._amended.discard(key)

    def can_load(self, key: str, clock: int) -> bool:
        """Try a stream that was set aside. If it loads, it is back, and has not expired."""
        self._context.health.still_busy("observations")
        try:
            summary = self._store.summary(key)
            stored = self._store.stream(key) if summary else StoredStream()
            with suppress(DamagedError):  # it will start afresh
                Stream(
                    self._context,
                    key,
                    self._normal_states(key),
                    copy(summary) or StreamSummary(),
                    stored,
                )
        except UnreadableError:
            return False
        if summary:
            self.summaries[key] = summary
            self.amend(key).seen = clock
        return True

    def save(self, head: PartitionCheckpoint) -> None:
        self._sweep(head.clock)
        changes = {key: StreamUpdate(self.summaries[key]) for key in self._amended}
        changes |= {key: self._loaded[key].stored() for key in self._changed}
        self._store.save(head, changes, self._dropped)
        self._changed, self._amended, self._dropped, self.overdue = set(), set(), set(), False
        self._loading_seconds, self._unsaved_size = 0.0, 0
        self._make_room()

    def unload(self, keys: Iterable[str]) -> None:
        """Free those of them that are saved."""
        for key in set(keys) - self._changed:
            if stream := self._loaded.pop(key, None):
                self._loaded_size -= stream.size

    def idle_for(self, seconds: float) -> list[str]:
        oldest = time.monotonic() - seconds
        return [key for key, stream in self._loaded.items() if stream.used <= oldest]

    def _is_too_much(self) -> bool:
        is_large = len(self._changed) > 1 and self._unsaved_size > _MOST_UNSAVED_BYTES
        return is_large or self._loading_seconds > _LONGEST_LOADING

    def _make_room(self) -> None:
        """Free the detectors that were used longest ago. The latest always stays."""
        self._loaded_size, room = sum(stream.size for stream in self._loaded.values()), self._room()
        if self._loaded_size <= room or len(self._loaded) < 2:
            return
        self._context.health.now_and_then(
            "memory",
            logging.WARNING,
            "The detectors in use do not fit --detector-memory, so they take turns, which is slow",
            seconds=3600,
        )
        for key in sorted(self._loaded, key=lambda key: self._loaded[key].used)[:-1]:
            if self._loaded_size > room:
                self._loaded_size -= self._loaded.pop(key).size

    def _expired(self, key: str, clock: int) -> bool:
        """By the records' own timestamps, so that a replay decides the same."""
        summary = self.summaries[key]
        return 0 < self._expiry < clock - summary.seen and not summary.waiting

    def _sweep(self, clock: int) -> None:
        if self._expiry and clock != self._swept:
            self._swept = clock
            self.drop(key for key in self.summaries if self._expired(key, clock))

    def _add(self, key: str, clock: int) -> Stream:
        most = self._context.settings.max_keys
        if len(self.summaries) >= most:
            self._sweep(clock)
        if len(self.summaries) >= most:
            raise RecordError("key", f"the partition already has --max-keys {most:,} keys")
        self.summaries[key] = StreamSummary(seen=clock)
        self._new.append(key)
        return self._from(key, StoredStream())

    def _load(self, key: str) -> Stream:
        stored = self._store.stream(key)
        try:
            if stored.state is None:
                raise DamagedError("its state is missing from Redis")
            return self._from(key, stored)
        except DamagedError as error:
            stream = self._afresh(key, stored)
            which = f"the detector of key {key}" if key else "the detector"
            self._notice(f"{which} starts afresh at the checkpoint's offset: {error}")
            return stream

    def _afresh(self, key: str, stored: StoredStream) -> Stream:
        """It keeps a profile that it learned for itself, or learns another if that is damaged."""
        learns = bool(stored.profile) or self.summaries[key].learning
        try:
            return self._from(key, StoredStream(None, stored.profile, stored.accepted), learns)
        except DamagedError:
            self._dropped.add(key)
            return self._from(key, StoredStream(), learns)

    def _from(self, key: str, stored: StoredStream, learns: bool = False) -> Stream:
        return Stream(
            self._context, key, self._normal_states(key), self.summaries[key], stored, learns
        )


def _likely_written(state_size: int) -> int:
    """A small one mostly writes a page of its journal. Even if none does, that stays under 1 GB."""
    return state_size // 4 if state_size < _SMALL_STATE else state_size
