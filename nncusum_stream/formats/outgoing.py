"""The records that a worker publishes: alarms and dead letters."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple

import msgspec

from nncusum_stream.detection.events import Event
from nncusum_stream.formats.records import UNREADABLE_HEADER, Record
from nncusum_stream.formats.sentences import iso_time
from nncusum_stream.tabular.cells import RecordError

Header = tuple[str, bytes | None]

_LONGEST_LETTER = 512 << 10
_TRUNCATED = "nncusum.truncated"
_FACTS = {f"nncusum.{name}" for name in ("topic", "partition", "offset", "cause", "error")}
_FACTS |= {_TRUNCATED, UNREADABLE_HEADER}
# These come last, so that the others keep their places.
_ADDED_FIELDS = "triggered_by", "severity", "resembles", "score"


@dataclass(frozen=True)
class OutgoingRecord:
    key: bytes | None
    value: bytes | None
    headers: Sequence[Header]
    alarm: dict[str, Any] | None = None  # None for a dead letter
    cause: str = ""

    @property
    def largest_part(self) -> int:
        """The bytes of its key, of its value, or of the headers that it came with."""
        headers = sum(len(name) + len(value or b"") for name, value in own_headers(self.headers))
        return max(len(self.key or b""), len(self.value or b""), headers)

    def shortened(self, length: int) -> "OutgoingRecord":
        """A dead letter cut to fit. Its position still leads to the whole record."""
        if self.largest_part <= length:
            return self
        own = own_headers(self.headers)
        sizes = accumulate(len(name) + len(value or b"") for name, value in own)
        headers = [header for header, size in zip(own, sizes, strict=True) if size <= length]
        headers += [header for header in self.headers if header[0] in _FACTS - {_TRUNCATED}]
        key, value = self.key and self.key[:length], self.value and self.value[:length]
        return replace(self, key=key, value=value, headers=[*headers, (_TRUNCATED, b"true")])


class SourceRecord(NamedTuple):
    """The record that an event is of."""

    topic: str
    partition: int
    offset: int
    timestamp: int | None
    incarnation: int = 0  # how often the partition's offsets have started again
    row: int = 0  # its place among the record's rows
    occasion: str = ""  # for an event that no row raised

    @property
    def identity(self) -> str:
        text = f"{self.topic}:{self.partition}:{self.offset}" + f".{self.row}" * bool(self.row)
        text += f"@{self.incarnation}" * bool(self.incarnation)
        return text + f":{self.occasion}" * bool(self.occasion)


def alarm(
    event: Event,
    record: SourceRecord,
    *,
    pipeline: str,
    stream: str,
    key: str | None,
    change_offset: int,
    reference_version: int,
) -> OutgoingRecord:
    """The same arguments give the same bytes: nothing here reads a clock."""
    identity, timestamp = record.identity, iso_time(record.timestamp)
    of_event = asdict(event)
    del of_event["time"]  # the record has a timestamp
    added = {name: of_event.pop(name) for name in _ADDED_FIELDS}
    fields = {
        "id": identity,
        **of_event,
        "topic": record.topic,
        "partition": record.partition,
        "offset": record.offset,
        "change_offset": change_offset,
        "key": key,
        "timestamp": record.timestamp if timestamp else None,
        "reference_version": reference_version,
        **added,
    }
    headers = {
        "ce_specversion": "1.0",
        "ce_id": identity,
        "ce_source": f"/nncusum-stream/{pipeline}",
        "ce_type": f"nncusum.{event.kind}",
        "ce_subject": stream,
        "ce_time": timestamp,
        "content-type": "application/json",
    }
    encoded = [(name, text.encode()) for name, text in headers.items() if text]
    value = msgspec.json.encode(fields)
    return OutgoingRecord(stream.encode(), value, encoded, msgspec.json.decode(value))


def dead_letter(record: Record, error: RecordError) -> OutgoingRecord:
    """The record's own key, value and headers, so that it can be mended and sent again."""
    headers = {
        "topic": record.topic,
        "partition": record.partition,
        "offset": record.offset,
        "cause": error.cause,
        "error": error,
    }
    encoded = [
        (f"nncusum.{name}", str(value).encode(errors="backslashreplace"))
        for name, value in headers.items()
    ]
    letter = OutgoingRecord(
        record.key, record.value, [*own_headers(record.headers), *encoded], cause=error.cause
    )
    return letter.shortened(_LONGEST_LETTER)


def own_headers(headers: Iterable[Header] | None) -> list[Header]:
    """Without those that a dead letter is given, which one that was sent again still has."""
    return [header for header in headers or () if header[0] not in _FACTS]


def letter_facts(headers: Iterable[Header]) -> dict[str, str]:
    """What a dead letter's headers say of it, as text under their short names."""
    return {
        name.removeprefix("nncusum."): (value or b"").decode(errors="replace")
        for name, value in headers
        if name in _FACTS
    }
