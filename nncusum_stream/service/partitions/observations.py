"""One owned partition of the observations topic. It lives as long as the assignment."""

import logging
import time
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter

import msgspec

from nncusum_stream.formats.outgoing import OutgoingRecord, dead_letter
from nncusum_stream.formats.records import Record, record_key
from nncusum_stream.serde.envelope import UnreadableError
from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import ReclaimError
from nncusum_stream.service.partitions.partition_warnings import PartitionWarnings
from nncusum_stream.service.partitions.reporting import Reporter
from nncusum_stream.service.partitions.restoring import Rebuilding, restored
from nncusum_stream.service.partitions.silence import Watermark
from nncusum_stream.service.profiles.versions import Version, Versions
from nncusum_stream.service.streams.held import HeldStreams
from nncusum_stream.service.streams.intake import Intake
from nncusum_stream.service.streams.normal_states import NormalStates
from nncusum_stream.service.streams.streams import PartitionStreams
from nncusum_stream.store.accepted import stream_name
from nncusum_stream.store.checkpoint_records import OutboxRecord
from nncusum_stream.store.checkpoints import Checkpoints
from nncusum_stream.tabular.cells import RecordError

log = logging.getLogger(__name__)

# All by judgement.
_MOST_UNSAVED_RECORDS = 200_000
_MOST_WAITING_VALUES = 5_000_000  # for keys' own profiles. Further ones wait in Kafka
_ROWS_AT_ONCE = 30  # of each stream, if so many have come
_RECORDS_AT_ONCE = 1000, 60_000  # the fewest and the most
_MOST_SILENCES = 1000  # at one look
_LONGEST_RELEASE = 1.0  # seconds
_RECENT_ALARMS = 20

_Placed = tuple[int, int, OutgoingRecord]  # with its offset, and its row's place in that record


class ObservationPartition:
    """Every method blocks. After any exception the object is dropped and made again."""

    def __init__(
        self, context: Context, versions: Versions, room: Callable[[], float], partition: int
    ) -> None:
        """`room` gives this partition's share of the memory for detectors, in bytes."""
        self._context, self._versions, self._partition = context, versions, partition
        settings = context.settings
        self._store = Checkpoints(context.redis, settings.name, partition)
        self._notices: list[str] = []
        self._published = self._store.claim()
        self.streams = PartitionStreams(
            context, self._store, self.notice, room, self._normal_states
        )
        self._head, starts_over, was_lost = restored(
            context, self._store, partition, self.streams, self.notice
        )
        self.holds = HeldStreams(self._head, partition)
        if starts_over:
            self._take_back_announcement()
            self.holds.restart_offsets()
        self._take_over_holds()
        self._published = max(self._published, versions.left_at.get(self._place, 0))
        self._reporter = Reporter(settings, partition, self._head)
        self._partition_warnings = PartitionWarnings(
            context, partition, self._head.unused, self.notice
        )
        self._rebuilding = Rebuilding(context) if was_lost else None
        self.watermark, self._is_swamped = Watermark(), False
        self._ledger = versions.current_ledger()
        self._version: Version | None = None
        if self._head.version and not settings.learn_first:
            self._version = versions.find(self._head.version, self._head.digest)
            if self._version is None:
                self.notice(f"reference version {self._head.version} is gone; using the latest")
        self.save()
        log.info(
            "Partition %d is ours from offset %d of %s",
            *(partition, self._head.offset, settings.topics["observations"]),
        )

    @property
    def log(self) -> str:
        return self._head.log

    @property
    def offset(self) -> int:
        return self._head.offset

    @property
    def ready(self) -> bool:
        """Whether there is a profile to judge records by."""
        has_profile = self._context.settings.learn_first or self._wanted_version()
        return bool(has_profile and not (self._is_swamped or self._rebuilding))

    @property
    def appetite(self) -> int:
        """A detector costs far less a row when it is given several."""
        fewest, most = _RECORDS_AT_ONCE
        return min(max(_ROWS_AT_ONCE * len(self.streams.summaries), fewest), most)

    @property
    def due(self) -> bool:
        """Whether to checkpoint. Doing so soon after an alarm makes repeats rare."""
        waited, unsaved = time.monotonic() - self._saved_at, self._head.offset - self.saved_offset
        if not (unsaved or self._notices or self.streams.unsaved or self._alarmed):
            return False
        soon = (self._alarmed and waited > 0.2) or self.streams.crowded
        return (
            soon
            or unsaved >= _MOST_UNSAVED_RECORDS
            or waited >= self._context.settings.checkpoint_seconds
        )

    @property
    def owed(self) -> list[OutgoingRecord]:
        return [
            OutgoingRecord(key, value, headers, msgspec.json.decode(value))
            for key, value, headers in map(msgspec.structs.astuple, self._head.outbox)
        ]

    def paid(self) -> None:
        self._head.outbox, self._alarmed = [], True

    def read(self, records: Sequence[Record]) -> list[OutgoingRecord]:
        """Decode, update the detectors, and return what is to be published."""
        if not self._context.settings.learn_first:
            if not self._take_version():
                return []
            if self._version is not self._versions.latest:
                # Only as far as it must, so that the newer version takes over right there.
                announced = [record for record in records if record.offset < self._published]
                records = announced or records[:1]
        self._take_acceptances()
        outgoing: list[_Placed] = []
        head = self._head
        intake = Intake(self._context, self.streams, self._version, head, self.holds)
        tomorrow = 1000 * (time.time() + 86_400)
        for record in records:
            if head.clock < (record.timestamp or 0) < tomorrow:  # or it would stop for good
                head.clock = record.timestamp
            try:
                intake.add(record)
            except RecordError as error:
                outgoing.append((record.offset, 0, dead_letter(record, error)))
                head.dead_letters[error.cause] = head.dead_letters.get(error.cause, 0) + 1
            if intake.full:
                outgoing += self._update(intake, records)
            if self.streams.overdue:
                break
        outgoing = sorted(outgoing + self._update(intake, records), key=lambda item: item[:2])
        head.offset = record.offset + 1
        self.holds.forget_caught_up()
        self._partition_warnings.warn_of_unused()
        self._remember([record for _, _, record in outgoing])
        return [record for _, _, record in outgoing]

    def announce(self) -> None:
        """Say in Redis how far events will be published. Raises `FencedError`."""
        self._published = max(self._published, self._head.offset)
        self._store.will_publish(self._published)

    def save(self) -> None:
        self._head.notices = [*self._head.notices, *self._notices][-5:]
        with self._context.health.checkpoint.time():
            self.streams.save(self._head)
        self._notices.clear()
        self._partition_warnings.look_for_keys_elsewhere(self.streams.take_new_keys())
        self.saved_offset, self._saved_at = self._head.offset, time.monotonic()
        self._alarmed = False

    def idle(self) -> None:
        """Do what no record brings about. Raises `FencedError` if the checkpoint has changed."""
        self._store.verify()
        self.streams.unload(self.streams.idle_for(self._context.settings.idle_seconds))
        if self._rebuilding and self._rebuilding.is_done():
            self._rebuilding = None
            self._versions.refresh()
        self._take_acceptances()
        self._release_waiting()
        self._find_silences()
        self._release_held()

    def move(self, offset: int) -> None:
        if offset < self._head.offset:  # these offsets will be used a second time
            self._head.incarnation += 1
            self._take_back_announcement()
            self._head.offset = offset
            self.holds.restart_offsets()
        self._head.offset = offset

    def notice(self, text: str) -> None:
        log.warning("Partition %d: %s", self._partition, text)
        self._notices.append(text)

    @property
    def _place(self) -> tuple[int, str, int, str]:
        return self._partition, self._head.log, self._head.incarnation, self._head.digest

    @property
    def _is_replaying(self) -> bool:
        """Whether an earlier owner may have published on the next records."""
        return self._head.offset < self._published

    def _take_back_announcement(self) -> None:
        self._store.will_publish(0)
        self._published = 0

    def _normal_states(self, key: str) -> NormalStates:
        name = stream_name(self._partition, key)
        return NormalStates(self._version, self._ledger.states(name, self._head.accepted))

    def _wanted_version(self) -> Version | None:
        return self._version if self._version and self._is_replaying else self._versions.latest

    def _take_version(self) -> bool:
        """A switch is saved before it is acted on, so that a replay switches at the same offset."""
        if (wanted := self._wanted_version()) is None:
            return False
        version_info = wanted.version_info
        if (version_info.version, version_info.digest) != (self._head.version, self._head.digest):
            self._versions.left_at[self._place] = self._head.offset
            self._head.version, self._head.digest = version_info.version, version_info.digest
            self._partition_warnings.forget_unknown_fields()
            self.save()
            self.streams.unload(self.streams.summaries)
            log.info(
                "Partition %d uses reference version %d from offset %d",
                *(self._partition, version_info.version, self._head.offset),
            )
        self._version = wanted
        return True

    def _take_acceptances(self) -> None:
        """As a version is taken. A change ends if a new state is of rows since its last alarm."""
        ledger, head = self._versions.ledger, self._head
        if len(ledger) <= head.accepted or self._is_replaying:
            return
        recoveries, outdated = [], []
        for key in self.streams.summaries:
            name = stream_name(self._partition, key)
            before, now = ledger.states(name, head.accepted), ledger.states(name, len(ledger))
            if now != before:
                outdated.append(key)
                summary = self.streams.amend(key)
                alarmed = summary.standing.offset if summary.standing else 0
                if summary.changed and any(
                    s.last_offset >= alarmed for s in now if s not in before
                ):
                    recoveries.append(self._reporter.acceptance(key, summary))
                    summary.changed, summary.standing = False, None
                summary.outdated = True
        self._ledger, head.accepted = ledger, len(ledger)
        self._owe(recoveries)
        self.streams.unload(outdated)

    def _release_waiting(self) -> None:
        version, summaries = self._version, self.streams.summaries
        waiting = [key for key, summary in summaries.items() if summary.waiting]
        if waiting and not self._is_replaying and self._take_version():
            version, deadline, alarms = self._version, time.monotonic() + _LONGEST_RELEASE, []
            for key in version.calibrated(waiting) if version else ():
                alarms += self._release(key)
                if time.monotonic() > deadline or self.streams.overdue:
                    break
            self._owe(alarms)
        rows = sum(summaries[key].waiting for key in waiting if key in summaries)
        is_swamped = version and rows * len(version.layout.names) > _MOST_WAITING_VALUES
        self._is_swamped = bool(is_swamped and not self._is_replaying)

    def _release(self, key: str) -> list[OutgoingRecord]:
        try:
            stream = self.streams.get(key, clock=self.streams.summaries[key].seen)
        except UnreadableError as error:
            self.holds.hold(key, self._head.offset, str(error))
            return []
        return [self._reporter.found(key, found) for found in stream.release()]

    def _take_over_holds(self) -> None:
        for key in self.holds.reasons:
            self.holds.report(key)
        for key, reason in self.streams.unreadable.items():
            self.holds.hold(key, self._head.offset, reason)
        self.streams.set_aside(self.holds.reasons)

    def _release_held(self) -> None:
        """Raises `ReclaimError` once a held stream can be loaded."""
        if not self.holds.reasons or self._is_replaying or self._rebuilding:
            return
        has_profile = self._context.settings.learn_first or self._take_version()
        if has_profile and self.holds.release(
            partial(self.streams.can_load, clock=self._head.clock)
        ):
            raise ReclaimError

    def _find_silences(self) -> None:
        if not (seconds := self._context.settings.silence_after) or self._is_replaying:
            return
        keys = self.watermark.newly_silent(self.streams.summaries, seconds)[:_MOST_SILENCES]
        moved, silences = self._partition_warnings.moved_away(keys, self.streams.summaries), []
        self.streams.drop(key for key in moved if not self.streams.summaries[key].waiting)
        for key in [key for key in keys if key not in moved]:
            (summary := self.streams.amend(key)).silent = seconds
            silences.append(self._reporter.silence(key, summary))
        if silences:
            self._owe(silences)

    def _owe(self, alarms: list[OutgoingRecord]) -> None:
        """Save, with alarms that are yet to be published."""
        self._head.outbox += [OutboxRecord(a.key, a.value or b"", list(a.headers)) for a in alarms]
        self._remember(alarms)
        self.save()

    def _remember(self, records: list[OutgoingRecord]) -> None:
        if alarms := [record.alarm for record in records if record.alarm]:
            self._head.alarms = [*self._head.alarms, *alarms][-_RECENT_ALARMS:]
            self._alarmed = True

    def _update(self, intake: Intake, records: Sequence[Record]) -> list[_Placed]:
        batches, comebacks = intake.drain()
        alarms = [
            (record.offset, -1, self._reporter.comeback(key, was, record.offset, record.timestamp))
            for key, was, record in comebacks
        ]
        for stream, batch in batches.items():
            for found in stream.update(batch):
                own_key = None if stream.key else _key_at(records, found.offset)
                alarm = self._reporter.found(stream.key, found, own_key)
                alarms.append((found.offset, found.place, alarm))
        self._context.health.observations.inc(sum(map(len, batches.values())))
        return alarms


def _key_at(records: Sequence[Record], offset: int) -> str | None:
    return record_key(records[bisect_left(records, offset, key=attrgetter("offset"))])
