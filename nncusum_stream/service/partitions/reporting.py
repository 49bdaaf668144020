"""One partition's alarm records: those that rows raise, and those that no row does."""

from nncusum_stream.detection.events import SILENCE, Event
from nncusum_stream.detection.explain.description import SIZELESS
from nncusum_stream.formats.outgoing import OutgoingRecord, SourceRecord, alarm
from nncusum_stream.service.settings import Settings
from nncusum_stream.service.streams.runner import LocatedEvent
from nncusum_stream.store.checkpoint_records import PartitionCheckpoint, StreamSummary


class Reporter:
    def __init__(self, settings: Settings, partition: int, head: PartitionCheckpoint) -> None:
        self._name, self._topic = settings.name, settings.topics["observations"]
        self._partition, self._head = partition, head

    def found(self, key: str, found: LocatedEvent, record_key: str | None = None) -> OutgoingRecord:
        source = self._source(found.offset, found.timestamp)._replace(row=found.place)
        return self._alarm(found.event, key, source, found.onset_offset, key or record_key)

    def silence(self, key: str, summary: StreamSummary) -> OutgoingRecord:
        """It is dated when the time ran out, counted from the last record's own timestamp."""
        last, seconds = max(summary.count - 1, 0), summary.silent
        event = Event("change", last, last, seconds, seconds, (), SILENCE, SIZELESS, score=100.0)
        timestamp = summary.last_seen and summary.last_seen + int(1000 * seconds)
        return self._without_a_row(event, key, "silence", summary.offset, timestamp)

    def comeback(
        self, key: str, summary: StreamSummary, offset: int, timestamp: int
    ) -> OutgoingRecord:
        event = Event(
            "recovery", summary.count, summary.count, 0.0, summary.silent, (), SILENCE, score=0.0
        )
        return self._without_a_row(event, key, "return", offset, timestamp)

    def acceptance(self, key: str, summary: StreamSummary) -> OutgoingRecord:
        last = max(summary.count - 1, 0)
        threshold = summary.standing.threshold if summary.standing else 1.0
        event = Event("recovery", last, last, 0.0, threshold, (), score=0.0)
        return self._without_a_row(event, key, "accepted", summary.offset, summary.timestamp)

    def _without_a_row(
        self, event: Event, key: str, occasion: str, offset: int, timestamp: int | None
    ) -> OutgoingRecord:
        """One record may be the last of many streams, so the id has the key too."""
        occasion = f"{occasion}:{key}" if key else occasion
        source = self._source(offset, timestamp)._replace(occasion=occasion)
        return self._alarm(event, key, source, offset, key or None)

    def _source(self, offset: int, timestamp: int | None) -> SourceRecord:
        return SourceRecord(self._topic, self._partition, offset, timestamp, self._head.incarnation)

    def _alarm(
        self, event: Event, key: str, source: SourceRecord, onset: int, shown_key: str | None
    ) -> OutgoingRecord:
        return alarm(
            event,
            source,
            pipeline=self._name,
            stream=key or f"{self._topic}:{self._partition}",
            key=shown_key,
            change_offset=onset,
            reference_version=self._head.version,
        )
