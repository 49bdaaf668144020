"""The records that a worker publishes: alarms and dead letters."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec

from nncusum_stream.detection.events import Event
from nncusum_stream.detection.fields.cells import RecordError
from nncusum_stream.formats.records import Record

_LONGEST_LETTER = 512 << 10
_TRUNCATED = "nncusum.truncated"
# These come last, so that the others keep their places.
_ADDED_FIELDS = "triggered_by", "severity", "resembles"


@dataclass(frozen=True)
class Outgoing:
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes]]
    alarm: dict[str, Any] | None = None  # None for a dead letter
    cause: str = ""

    def shortened(self, length: int) -> "Outgoing":
        """A dead letter cut to fit. Its position still leads to the whole record."""
        key, value = self.key and self.key[:length], self.value and self.value[:length]
        if (key, value) == (self.key, self.value):
            return self
        headers = [header for header in self.headers if header[0] != _TRUNCATED]
        return replace(self, key=key, value=value, headers=[*headers, (_TRUNCATED, b"true")])


def alarm(
    event: Event,
    record: Record,
    *,
    pipeline: str,
    stream: str,
    key: str | None,
    change_offset: int,
    reference_version: int,
    row: int,
    incarnation: int,
) -> Outgoing:
    """The same arguments give the same bytes: nothing here reads a clock.

    `row` is the place among the record's rows. `incarnation` counts how often the partition's
    offsets have started again.
    """
    identity = f"{record.topic}:{record.partition}:{record.offset}"
    identity += f".{row}" * bool(row) + f"@{incarnation}" * bool(incarnation)
    timestamp = _iso_time(record.timestamp)
    of_event = asdict(event)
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
    return Outgoing(stream.encode(), value, encoded, msgspec.json.decode(value))


def dead_letter(record: Record, error: RecordError) -> Outgoing:
    """The record's own key and value, so that it can be mended and sent again."""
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
    letter = Outgoing(record.key, record.value, encoded, cause=error.cause)
    return letter.shortened(_LONGEST_LETTER)


def letter_facts(headers: Iterable[tuple[str, bytes | None]]) -> dict[str, str]:
    """A dead letter's headers, as text under their short names."""
    return {
        name.removeprefix("nncusum."): (value or b"").decode(errors="replace")
        for name, value in headers
    }


def _iso_time(milliseconds: int | None) -> str:
    """Empty for a record with no timestamp, or with one that no calendar holds."""
    if milliseconds is None or not 0 <= milliseconds < 253_402_300_800_000:
        return ""
    moment = datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=milliseconds)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
