"""An alarm record as `notify` reads it."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self
from urllib.parse import urlencode

import msgspec

from nncusum_stream.detection.events import SILENCE, Feature
from nncusum_stream.formats.records import Record
from nncusum_stream.formats.sentences import (
    likeness,
    movement,
    on_silence,
    printable,
    severity,
    when,
)

_SHOWN_FEATURES = 3


class _Known(msgspec.Struct):
    """The fields that are relied on."""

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
    """What a change opens, and its recovery closes. A silence is apart from any other change."""

    partition: int
    key: str  # empty where the partition is the stream
    is_silence: bool


class AlarmRecord(NamedTuple):
    value: bytes  # as it was published
    fields: Mapping[str, Any]
    subject: Subject

    @classmethod
    def read(cls, record: Record) -> Self | None:
        """None if the record is something else."""
        try:
            known = msgspec.json.decode(record.value or b"", type=_Known)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return None
        is_by_partition = record.key == f"{known.topic}:{known.partition}".encode()
        key = "" if is_by_partition else known.key or ""
        subject = Subject(known.partition, key, known.triggered_by == SILENCE)
        return cls(record.value or b"", msgspec.to_builtins(known), subject)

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
        """In one line."""
        what = on_silence(self.fields) or ("changed" if self.is_change else "is back to normal")
        time = when(self.fields["timestamp"]) or f"row {self.fields['index']:,}"
        size = "" if self.subject.is_silence else severity(self.fields)
        return f"{self.stream} {what} at {time}" + f", severity {size}" * bool(size)

    @property
    def movements(self) -> list[str]:
        lines = [*map(movement, self.fields["features"][:_SHOWN_FEATURES]), likeness(self.fields)]
        return list(filter(None, lines))

    def link(self, page: str) -> str:
        where: dict[str, Any] = {"partition": self.subject.partition, "key": self.subject.key}
        if self.is_change and not self.subject.is_silence:
            where["row"] = self.fields["index"]
        return f"{page}#{urlencode(where)}"
