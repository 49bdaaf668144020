"""What a checkpoint says of a whole partition, and in brief of each stream."""

from collections.abc import Iterable
from typing import Any

import msgspec

from nncusum_stream.serde.schema import stored_names

_MOST_UNKNOWN_FIELDS = 20
HELD_BACK = "held back"
STATES = HELD_BACK, "changed", "silent", "calibrating", "learning", "watching"  # of a stream
LEARNING_FIRST = ", learning first"  # ends `PartitionCheckpoint.streams_by` under --learn-first


class UnusedInput(msgspec.Struct, rename=stored_names("unused")):
    """What was read, and is neither an observation nor a dead letter."""

    passed_over: int = 0  # by --where
    late_readings: int = 0
    unknown_fields: dict[str, int] = {}  # the first few that the reference lacks, and how often

    def add(self, other: "UnusedInput") -> None:
        self.passed_over += other.passed_over
        self.late_readings += other.late_readings
        for name, count in other.unknown_fields.items():
            self.count_unknown([name], count)

    def count_unknown(self, fields: Iterable[str], times: int = 1) -> None:
        for name in fields:
            if name in self.unknown_fields or len(self.unknown_fields) < _MOST_UNKNOWN_FIELDS:
                name = name.encode(errors="backslashreplace").decode()
                self.unknown_fields[name] = self.unknown_fields.get(name, 0) + times


class OutboxRecord(msgspec.Struct, array_like=True):
    """An alarm record that a replay would not make again, so it is saved before it is published."""

    key: bytes | None
    value: bytes
    headers: list[tuple[str, bytes | None]]


class HeldStream(msgspec.Struct, array_like=True):
    """A stream whose records wait in Kafka, because its stored state could not be loaded."""

    offset: int  # from which its records are unread
    reason: str  # empty once it can be loaded, while it catches up


class PartitionCheckpoint(msgspec.Struct, rename=stored_names("partition")):
    log: str  # tells a topic from a later one of the same name
    offset: int  # the next to read
    streams_by: str
    incarnation: int = 0
    version: int = 0
    digest: str = ""
    clock: int = 0  # the latest record timestamp
    alarms: list[dict[str, Any]] = []  # the last few
    dead_letters: dict[str, int] = {}  # by cause
    notices: list[str] = []
    unused: UnusedInput = msgspec.field(default_factory=UnusedInput)
    literal: bool = False  # as `Layout.literal`, for streams that learn first
    accepted: int = 0  # how many of the ledger's entries it has taken
    outbox: list[OutboxRecord] = []
    held: dict[str, HeldStream] = {}  # by key
    reread_until: int = 0  # records before this offset are read only for the `held` streams


class OpenChange(msgspec.Struct, array_like=True):
    """The latest alarm of a change that has not ended."""

    index: int
    offset: int
    threshold: float
    severity: float | None


class StreamSummary(msgspec.Struct, omit_defaults=True, rename=stored_names("summary")):
    """What `status` shows of a stream, and enough to carry it over to a new profile."""

    count: int = 0
    changed: bool = False
    learning: bool = False
    seen: int = 0  # the partition's clock at its last record
    heights: list[float] = []  # recent peaks of the statistic, as fractions of the threshold
    offset: int = 0  # of its last record
    timestamp: int | None = None
    heard: float = 0.0  # when a worker read that, in seconds since 1970
    silent: float = 0.0  # the --silence-after that it has passed, if it has
    standing: OpenChange | None = None
    outdated: bool = False  # whether its normal states have changed since its detector began
    waiting: int = 0  # rows, for its own profile to be calibrated

    @property
    def state(self) -> str:
        if self.silent or self.waiting:
            return "silent" if self.silent else "calibrating"
        return "learning" if self.learning else "changed" if self.changed else "watching"

    @property
    def last_seen(self) -> int | None:
        """In milliseconds, by its record's timestamp if that has one."""
        given = self.timestamp if self.timestamp and self.timestamp > 0 else None
        return given or int(1000 * self.heard) or self.seen or None
