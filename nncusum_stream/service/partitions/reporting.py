"""Making the records that one partition publishes on the alarms topic."""

from nncusum_stream.detection.events import SILENCE, Event
from nncusum_stream.detection.explain.description import NOMINAL_SEVERITY
from nncusum_stream.formats.outgoing import OutgoingRecord, SourceRecord, build_alarm
from nncusum_stream.service.settings import Settings
from nncusum_stream.service.streams.intake import ResumedStream
from nncusum_stream.service.streams.runner import LocatedEvent
from nncusum_stream.store.checkpoint_records import PartitionCheckpoint, StreamSummary


class Reporter:
    """A Reporter makes an alarm record for a detector's event, or for one that no row raises."""

    def __init__(self, settings: Settings, partition: int, checkpoint: PartitionCheckpoint) -> None:
        self._pipeline = settings.name
        self._topic = settings.topics["observations"]
        self._partition = partition
        self._checkpoint = checkpoint

    def detection(
        self, key: str, located: LocatedEvent, record_key: str | None = None
    ) -> OutgoingRecord:
        """Report a detector's event. `record_key` is shown if the stream has no key."""
        source = self._source(located.offset, located.timestamp)._replace(row=located.row_number)
        return self._alarm(located.event, key, source, located.onset_offset, key or record_key)

    def silence(self, key: str, summary: StreamSummary) -> OutgoingRecord:
        """Report a silence, dated --silence-after later than the stream's last record."""
        last = max(summary.count - 1, 0)
        seconds = summary.silent_after
        event = Event(
            "change", last, last, seconds, seconds, (), SILENCE, NOMINAL_SEVERITY, score=100.0
        )
        timestamp = summary.last_seen and summary.last_seen + int(1000 * seconds)
        return self._without_a_row(event, key, "silence", summary.offset, timestamp)

    def resumption(self, resumed: ResumedStream) -> OutgoingRecord:
        """Report the recovery of a silent stream that sends again."""
        key, summary, record = resumed
        index = summary.count
        event = Event("recovery", index, index, 0.0, summary.silent_after, (), SILENCE, score=0.0)
        return self._without_a_row(event, key, "return", record.offset, record.timestamp)

    def recovery(self, key: str, summary: StreamSummary, occasion: str) -> OutgoingRecord:
        """Report the end of a change that an acceptance or a new version has made normal."""
        last = max(summary.count - 1, 0)
        threshold = summary.open_change.threshold if summary.open_change else 1.0
        event = Event("recovery", last, last, 0.0, threshold, (), score=0.0)
        return self._without_a_row(event, key, occasion, summary.offset, summary.timestamp)

    def _without_a_row(
        self, event: Event, key: str, occasion: str, offset: int, timestamp: int | None
    ) -> OutgoingRecord:
        # One record may be the last of many streams, so the alarm's id includes the key.
        occasion = f"{occasion}:{key}" if key else occasion
        source = self._source(offset, timestamp)._replace(trigger=occasion)
        return self._alarm(event, key, source, offset, key or None)

    def _source(self, offset: int, timestamp: int | None) -> SourceRecord:
        generation = self._checkpoint.generation
        return SourceRecord(self._topic, self._partition, offset, timestamp, generation)

    def _alarm(
        self, event: Event, key: str, source: SourceRecord, onset: int, shown_key: str | None
    ) -> OutgoingRecord:
        return build_alarm(
            event,
            source,
            pipeline=self._pipeline,
            stream=key or f"{self._topic}:{self._partition}",
            key=shown_key,
            change_offset=onset,
            reference_version=self._checkpoint.version,
        )
