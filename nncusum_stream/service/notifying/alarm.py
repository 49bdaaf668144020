"""`notify` parses each record of the alarms topic, and describes it in words for people."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self
from urllib.parse import urlencode

import msgspec

from nncusum_stream.detection.events import SILENCE, Feature
from nncusum_stream.formats.records import Record
from nncusum_stream.formats.sentences import (
    describe_movement,
    describe_resemblance,
    describe_silence,
    format_severity,
    format_time,
    printable,
)

_SHOWN_FEATURES = 3  # by judgement, to keep a notification short


class _AlarmFields(msgspec.Struct):
    """A record must have these fields to be taken for an alarm. Any others are ignored."""

    id: str
    kind: str
    partition: int
    offset: int
    index: int
    threshold: float
    features: list[Feature]
    topic: str = ""
    key: str | None = None
    timestamp: int | None = None
    triggered_by: str | None = None
    severity: float | None = None
    resembles: int | None = None


class Subject(NamedTuple):
    """A Subject pairs a change with its recovery. A stream's silence is a subject of its own."""

    partition: int
    key: str  # empty fragment the partition is the stream
    is_silence: bool


class AlarmRecord(NamedTuple):
    """An AlarmRecord is a change or a recovery, as read from the alarms topic."""

    value: bytes  # as it was published
    fields: Mapping[str, Any]
    subject: Subject

    @classmethod
    def parse(cls, record: Record) -> Self | None:
        """Return the alarm in a record, or None if the record is something else."""
        try:
            fields = msgspec.json.decode(record.value or b"", type=_AlarmFields)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return None
        is_by_partition = record.key == f"{fields.topic}:{fields.partition}".encode()
        key = "" if is_by_partition else fields.key or ""
        subject = Subject(fields.partition, key, fields.triggered_by == SILENCE)
        return cls(record.value or b"", msgspec.to_builtins(fields), subject)

    @property
    def id(self) -> str:
        return str(self.fields["id"])

    @property
    def is_change(self) -> bool:
        return bool(self.fields["kind"] == "change")

    @property
    def stream(self) -> str:
        return printable(self.subject.key) or f"partition {self.subject.partition}"

    @property
    def summary(self) -> str:
        """Return one line that says what happened to which stream, and when."""
        what = describe_silence(self.fields) or (
            "changed" if self.is_change else "is back to normal"
        )
        time = format_time(self.fields["timestamp"]) or f"row {self.fields['index']:,}"
        line = f"{self.stream} {what} at {time}"
        size = "" if self.subject.is_silence else format_severity(self.fields)
        return f"{line}, severity {size}" if size else line

    @property
    def details(self) -> list[str]:
        """Return lines on how the leading features moved, and on any similar earlier change."""
        lines = [
            *map(describe_movement, self.fields["features"][:_SHOWN_FEATURES]),
            describe_resemblance(self.fields),
        ]
        return list(filter(None, lines))

    def link(self, page: str) -> str:
        """Return the URL of this alarm on a worker's web page."""
        fragment: dict[str, Any] = {"partition": self.subject.partition, "key": self.subject.key}
        if self.is_change and not self.subject.is_silence:
            fragment["row"] = self.fields["index"]
        return f"{page}#{urlencode(fragment)}"
