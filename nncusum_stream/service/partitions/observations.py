"""One owned partition of the observations topic. It lives as long as the assignment."""

import logging
import time
from collections.abc import Callable, Sequence

from nncusum_stream.detection.fields.cells import RecordError
from nncusum_stream.detection.storage.envelope import DamagedError
from nncusum_stream.formats.outgoing import Outgoing, alarm, dead_letter
from nncusum_stream.formats.records import Record, record_key
from nncusum_stream.formats.sentences import printable
from nncusum_stream.service.context import Context
from nncusum_stream.service.partitions.intake import Intake
from nncusum_stream.service.partitions.position import after_retention, current_log
from nncusum_stream.service.partitions.streams import Streams
from nncusum_stream.service.profiles.versions import Version, Versions
from nncusum_stream.store.checkpoints import LEARNING_FIRST, Checkpoints, Head

log = logging.getLogger(__name__)

_MOST_UNSAVED_RECORDS = 200_000
_NAMED_KEYS = 5


class ObservationPartition:
    """Every method blocks. After any exception the object is dropped and made again."""

    def __init__(
        self, context: Context, versions: Versions, room: Callable[[], float], partition: int
    ) -> None:
        """`room` gives this partition's share of the memory for detectors, in bytes."""
        self._context, self._versions, self._partition = context, versions, partition
        settings = context.settings
        self._topic = settings.topics["observations"]
        self._store = Checkpoints(context.redis, settings.name, partition)
        self._notices: list[str] = []
        self._published = self._store.claim()
        self.streams = Streams(context, self._store, self.notice, room)
        self._head = self._restored()
        self._published = max(self._published, versions.left_at.get(self._place, 0))
        self._unknown_told, self._late_told = 0, self._head.unused.late_readings
        self._version: Version | None = None
        if self._head.version and not settings.learn_first:
            self._version = versions.find(self._head.version, self._head.digest)
            if self._version is None:
                self.notice(f"reference version {self._head.version} is gone; using the latest")
        self.save()
        log.info(
            "Partition %d is ours from offset %d of %s", partition, self._head.offset, self._topic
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
        return bool(self._context.settings.learn_first or self._wanted_version())

    @property
    def due(self) -> bool:
        """Whether to checkpoint. Doing so soon after an alarm makes repeats rare."""
        waited, unsaved = time.monotonic() - self._saved_at, self._head.offset - self._saved_offset
        if not (unsaved or self._notices or self.streams.unsaved):
            return False
        soon = (self._alarmed and waited > 0.2) or self.streams.crowded
        return (
            soon
            or unsaved >= _MOST_UNSAVED_RECORDS
            or waited >= self._context.settings.checkpoint_seconds
        )

    def read(self, records: Sequence[Record]) -> list[Outgoing]:
        """Decode, update the detectors, and return what is to be published."""
        if not self._context.settings.learn_first:
            if not self._take_version():
                return []
            if self._version is not self._versions.latest:
                # Only as far as it must, so that the newer version takes over right there.
                announced = [record for record in records if record.offset < self._published]
                records = announced or records[:1]
        outgoing: list[tuple[int, int, Outgoing]] = []
        head = self._head
        intake = Intake(self._context, self.streams, self._version, head)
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
                outgoing += self._update(intake)
            if self.streams.overdue:
                break
        outgoing = sorted(outgoing + self._update(intake), key=lambda item: item[:2])
        head.offset = record.offset + 1
        self._warn_of_unused()
        if alarms := [record.alarm for _, _, record in outgoing if record.alarm]:
            self._head.alarms, self._alarmed = [*self._head.alarms, *alarms][-20:], True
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
        self._look_for_keys_elsewhere(self.streams.take_new_keys())
        self._saved_offset, self._saved_at = self._head.offset, time.monotonic()
        self._alarmed = False

    def idle(self) -> None:
        """Raises `FencedError` if the checkpoint has changed under us."""
        self._store.verify()
        self.streams.unload(self._context.settings.idle_seconds)

    def move(self, offset: int) -> None:
        if offset < self._head.offset:  # these offsets will be used a second time
            self._head.incarnation += 1
            self._store.will_publish(0)
            self._published = 0
        self._head.offset = offset

    def notice(self, text: str) -> None:
        log.warning("Partition %d: %s", self._partition, text)
        self._notices.append(text)

    def _warn_of_unused(self) -> None:
        unused, health = self._head.unused, self._context.health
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

    def _look_for_keys_elsewhere(self, keys: list[str]) -> None:
        """After saving them, so that of two partitions the later one surely sees the other."""
        context = self._context
        topic = context.cluster.topic(self._topic) if keys and context.settings.keyed else None
        for other in topic.partitions if topic else ():
            store = Checkpoints(context.redis, context.settings.name, other)
            if other != self._partition and (twice := store.among(keys)):
                more = f" and {len(twice) - _NAMED_KEYS:,} more" if len(twice) > _NAMED_KEYS else ""
                self.notice(
                    f"key {printable(', '.join(twice[:_NAMED_KEYS]))}{more} is in partition {other}"
                    " too, and each has a detector that sees only a part:"
                    " have the producer send a key to one partition"
                )
                return

    def _restored(self) -> Head:
        """The stored head, brought in line with Kafka and the settings."""
        context, settings, topic = self._context, self._context.settings, self._topic
        streams_by = ",".join(settings.key_field) or settings.stream_by
        streams_by += LEARNING_FIRST * bool(settings.learn_first)
        current, absence = current_log(context, topic), "Redis has no checkpoint"
        committed = context.cluster.committed(context.group, topic, self._partition)
        try:
            head = self._store.head()
        except DamagedError as error:
            head, absence, committed = None, str(error), max(committed, 1)
        if head is None:
            first = context.cluster.first_offset(topic, self._partition)
            if committed or self.streams.summaries:
                self.notice(f"{absence}, so all from offset {first} is read again")
            self.streams.drop(self.streams.summaries)
            self._published = 0
            return Head(current, first, streams_by, literal=False)
        self._head = head
        if head.log != current:
            self.notice(f"{topic} is a new topic; the detectors go on from its first record")
            self.move(0)
            head.log, head.offset = current, context.cluster.first_offset(topic, self._partition)
        elif committed > head.offset:
            self.notice(f"Redis went back: offsets {head.offset} to {committed - 1} are read again")
        head.offset = after_retention(context, topic, self._partition, head.offset, self.notice)
        if head.streams_by != streams_by:
            self.notice(
                f"streams were by {head.streams_by} and are now by {streams_by}:"
                " detectors start afresh"
            )
            self.streams.drop(self.streams.summaries)
            head.streams_by, head.version = streams_by, 0
        head.literal = head.literal and bool(self.streams.summaries)
        return head

    @property
    def _place(self) -> tuple[int, str, int, str]:
        return self._partition, self._head.log, self._head.incarnation, self._head.digest

    def _wanted_version(self) -> Version | None:
        """Records that an earlier owner may have published on are replayed with its version."""
        replaying = self._version and self._head.offset < self._published
        return self._version if replaying else self._versions.latest

    def _take_version(self) -> bool:
        """A switch is saved before it is acted on, so that a replay switches at the same offset."""
        if (wanted := self._wanted_version()) is None:
            return False
        edition = wanted.edition
        if (edition.version, edition.digest) != (self._head.version, self._head.digest):
            self._versions.left_at[self._place] = self._head.offset
            self._head.version, self._head.digest = edition.version, edition.digest
            self._head.unused.unknown_fields, self._unknown_told = {}, 0
            self.save()
            self.streams.unload(0)
            log.info(
                "Partition %d uses reference version %d from offset %d",
                *(self._partition, edition.version, self._head.offset),
            )
        self._version = wanted
        return True

    def _update(self, intake: Intake) -> list[tuple[int, int, Outgoing]]:
        """Each alarm with its offset and its row's place in that record."""
        alarms, count = [], 0
        for stream, queued in intake.drain().items():
            count += len(queued.records)
            offsets = [record.offset for record in queued.records]
            for at, event, onset in stream.update(queued.table, offsets, queued.times):
                outgoing = alarm(
                    event,
                    queued.records[at],
                    pipeline=self._context.settings.name,
                    stream=queued.key or f"{self._topic}:{self._partition}",
                    key=queued.key or record_key(queued.records[at]),
                    change_offset=onset,
                    reference_version=self._head.version,
                    row=queued.places[at],
                    incarnation=self._head.incarnation,
                )
                alarms.append((offsets[at], queued.places[at], outgoing))
        self._context.health.observations.inc(count)
        return alarms
