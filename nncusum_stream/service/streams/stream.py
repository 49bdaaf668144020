"""One stream: finding its profiles, holding its rows until there are any, and storing it."""

import logging
import time

import msgspec
from redis.exceptions import RedisClusterException, RedisError

from nncusum_stream.formats.readings.assembly import Assembler
from nncusum_stream.serde.envelope import (
    StorageError,
    UnreadableError,
)
from nncusum_stream.service.context import Context
from nncusum_stream.service.profiles.profile_set import ProfileSet
from nncusum_stream.service.profiles.versions import Version
from nncusum_stream.service.streams.batch import RowBatch
from nncusum_stream.service.streams.learning import learn_as_new_key, learn_first, still_fits
from nncusum_stream.service.streams.normal_states import NormalStates, accepted_profiles
from nncusum_stream.service.streams.runner import DetectorRunner, LocatedEvent
from nncusum_stream.service.streams.state import NOT_BEGUN, Journal, JournalPage, StreamState
from nncusum_stream.store.checkpoint_records import StreamSummary
from nncusum_stream.store.checkpoints import StoredStream, StreamUpdate
from nncusum_stream.store.values import dump, load
from nncusum_stream.tabular.rows import Row

log = logging.getLogger(__name__)

_EXPANSION = 4  # of a stored profile in memory, where its pool is prepared. Measured


class Stream:
    def __init__(
        self,
        context: Context,
        key: str,
        normal_states: NormalStates,
        summary: StreamSummary,
        stored: StoredStream,
        learns: bool = False,
    ) -> None:
        """Raises `DamagedError` or `UnreadableError`.

        With no stored state, `learns` says that it has had a profile from its own first rows.
        """
        self._context, self.key, self._normal_states, self.summary = (
            context,
            key,
            normal_states,
            summary,
        )
        self.used = time.monotonic()
        self.layout = normal_states.version.layout if normal_states.version else None
        self.uses_times = True
        self.state = StreamState(is_new_key=learns and normal_states.version is not None)
        if stored.state:
            self.state = load(StreamState, "checkpoint", stored.state)
        self.watch: DetectorRunner | None = None
        self._journal, self._unsaved = Journal(key), StreamUpdate(summary)
        self._detector_size = self._profiles_size = 0
        try:
            self._resume(stored)
        except (StorageError, RedisError, RedisClusterException):
            raise
        except Exception as error:
            raise UnreadableError(
                f"the stored detector cannot be loaded: {error!r:.200}"
            ) from error
        if self.watch and not stored.state:
            self._begin_journal()

    @property
    def size(self) -> int:
        """Roughly the bytes that it takes in memory, with any profiles of its own."""
        return self.state_size + _EXPANSION * self._profiles_size

    @property
    def state_size(self) -> int:
        state = self.state
        learning = 100 * len(state.learning) * len(state.learning[0]) if state.learning else 0
        held = 2 * len(state.held.values) if state.held else 0
        open_rows = 600 * len(state.assembler.series) if state.assembler else 0
        trail = 80 * len(state.indices) + 32 * len(state.moments) + 20_000 * len(state.snapshots)
        return 15_000 + learning + held + open_rows + trail + self._detector_size

    @property
    def assembler(self) -> Assembler:
        if self.state.assembler is None:
            self.state.assembler = Assembler()
        return self.state.assembler

    def learn(self, row: Row, timestamp: int | None, literal: bool) -> None:
        """Take a row as reference, under --learn-first."""
        self.summary.count += 1
        self._journal.give_up()
        self._take(learn_first(self._context, self.key, self.state, row, timestamp, literal))

    def update(self, batch: RowBatch) -> list[LocatedEvent]:
        while batch and self.state.is_new_key and self.state.held is not None:
            batch = self._learn_from(self.state.held, batch)
        self._journal.add(batch)
        if self.state.held is not None:
            self.state.held.extend(batch)
            return self.release()
        assert self.watch is not None
        return self.watch.read(batch) if batch else []

    def release(self) -> list[LocatedEvent]:
        """Judge the rows that have waited for its own profile, if that has been calibrated."""
        held, version = self.state.held, self._normal_states.version
        if held is None or version is None or self.state.is_new_key:
            return []
        self.summary.waiting = len(held)
        if self.watch is None and (base := self._of_reference(version)):
            self._begin(base, StoredStream())
        if self.watch is None:
            return []
        self._journal.give_up()
        self.state.held, self.summary.waiting = None, 0
        return self.watch.read(held) if held else []

    def stored(self) -> StreamUpdate:
        change, self._unsaved = self._unsaved, StreamUpdate(self.summary)
        state, detector = self.state, self.watch and self.watch.detector
        # A new version's detector is given the memories, and that reads no journal.
        if detector and detector.changed and detector.memories != state.memories:
            self._journal.give_up()
        if page := self._journal.page(state.assembler):
            return change._replace(page=page)
        self._journal.begin()
        state.trim()
        saved = b""
        if detector and detector.count != state.began[0]:
            saved, state.memories = detector.to_bytes(), detector.memories
            self._detector_size = len(saved)
        return change._replace(state=dump(msgspec.structs.replace(state, detector=saved)))

    def _begin_journal(self) -> None:
        """A new detector follows from its profile, so a new stream stores only what it reads."""
        self._unsaved = self._unsaved._replace(state=dump(self.state))
        self._journal.begin()

    def _resume(self, stored: StoredStream) -> None:
        state, version = self.state, self._normal_states.version
        saved, state.detector = state.detector, b""
        journal = self._read_journal(stored)
        digest = version.version_info.digest if version else ""
        is_current, state.digest = state.digest == digest, digest
        if version and not (is_current and stored.state):
            is_current = self._enter(version)
        if version and not state.is_new_key:
            base = self._of_reference(version)
        else:
            base = self._learned(stored.profile)
        if base is None:
            self.summary.learning, state.began = version is None or state.is_new_key, NOT_BEGUN
            if version and state.held is None:
                state.held = RowBatch()
                self._journal.give_up()
        elif is_current and not self.summary.outdated and (saved or state.began != NOT_BEGUN):
            self._restore(base, stored, saved, journal)
        else:
            self._begin(base, stored)

    def _read_journal(self, stored: StoredStream) -> RowBatch:
        """Brings all but the detector up to date, and gives the rows that it has yet to read."""
        state, rows = self.state, RowBatch()
        for data in stored.journal:
            page = load(JournalPage, "checkpoint", data)
            rows.extend(page.batch)
            state.assembler = page.assembler
        if stored.state:
            self._journal.begin(len(stored.journal), len(rows), sum(map(len, stored.journal)))
        if state.held is not None:
            state.held.extend(rows)
            return RowBatch()
        state.follow(self.summary.count - len(rows), rows)
        return rows

    def _enter(self, version: Version) -> bool:
        """Go on under another version. True if its detector is not that version's concern."""
        state, held, was_new_key = self.state, self.state.held, self.state.is_new_key
        may_learn = version.version_info.new_key_rows and not version.has_own(self.key)
        state.is_new_key = bool(may_learn and (was_new_key or not self.summary.count))
        fits = held and len(held.values) == 8 * len(version.layout.names) * len(held)
        if not fits or was_new_key != state.is_new_key:
            if self.summary.waiting:
                log.warning("Key %s: rows that waited for its profile fit no longer", self.key)
            state.held, self.summary.waiting = None if held is None else RowBatch(), 0
        self._journal.give_up()
        return was_new_key and state.is_new_key

    def _of_reference(self, version: Version) -> ProfileSet | None:
        if (found := version.profile(self.key)) is None:
            return None
        self._profiles_size = found.size
        return ProfileSet(version.layout, found.profile, {})

    def _learned(self, data: bytes | None) -> ProfileSet | None:
        if data is None or self.state.held is not None:
            return None
        version, self._profiles_size = self._normal_states.version, len(data)
        learned = ProfileSet.from_bytes(data, self._context.calibrator.parameters.network)
        return learned if version is None or still_fits(learned, version) else None

    def _learn_from(self, held: RowBatch, batch: RowBatch) -> RowBatch:
        """As a newcomer. Gives the rows that are left over."""
        version = self._normal_states.version
        assert version is not None
        room = max(version.version_info.new_key_rows - len(held), 1)
        held.extend(taken := batch.part(0, room))
        self._journal.add(taken)
        self.summary.count += len(taken)
        if len(taken) == room:
            self._journal.give_up()
            learned = learn_as_new_key(self._context, self.key, version, held)
            self.state.held = None if learned else RowBatch()
            self._take(learned)
        return batch.part(room, len(batch))

    def _take(self, learned: ProfileSet | None) -> None:
        if learned:
            self._unsaved = self._unsaved._replace(profile=(data := learned.to_bytes()))
            self._profiles_size = len(data)
            self._begin(learned, StoredStream())

    def _begin(self, base: ProfileSet, stored: StoredStream) -> None:
        state, summary = self.state, self.summary
        state.began, summary.outdated = (summary.count, summary.changed), False
        self._journal.give_up()
        state.alarm_at = self._context.settings.alarm_at
        self._watch(base, stored, b"")

    def _restore(
        self, base: ProfileSet, stored: StoredStream, saved: bytes, journal: RowBatch
    ) -> None:
        watch = self._watch(base, stored, saved)
        if journal and watch.detector.count < self.summary.count:
            watch.detector.read(journal.table)
        watch.set_alarm_at(self._context.settings.alarm_at)

    def _watch(self, base: ProfileSet, stored: StoredStream, saved: bytes) -> DetectorRunner:
        context, state, summary = self._context, self.state, self.summary
        accepted, data = accepted_profiles(
            context, self._normal_states.accepted, base, stored.accepted
        )
        if list(accepted) != state.accepted:  # what was saved is of other states
            saved, state.began = b"", (summary.count, summary.changed)
            state.accepted = list(accepted)
            self._journal.give_up()
        self._unsaved = self._unsaved._replace(accepted=data)
        self._profiles_size += len(data or stored.accepted or b"") * bool(accepted)
        profiles = [base.profile, *accepted.values()]
        self.watch = DetectorRunner(
            profiles, state, summary, self._journal, context.settings.seed, saved
        )
        self.layout, self.uses_times, summary.learning = base.layout, self.watch.uses_times, False
        self._detector_size = len(saved) or self.watch.detector.nbytes
        return self.watch
