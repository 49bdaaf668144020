"""A partition's checkpoint: its offset and its detectors, saved together behind a fence."""

import uuid
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import msgspec
from redis import Redis

from nncusum_stream.detection.storage.envelope import DamagedError, NewerFormatError
from nncusum_stream.store.scripts import run
from nncusum_stream.store.values import dump, load

# KEYS: checkpoint, detectors, summaries. ARGV: the expected epoch, the new one, then triples
# of which key, a field, and its value; an empty value deletes.
_WRITE = """
if redis.call('HGET', KEYS[1], 'epoch') ~= ARGV[1] then return 0 end
redis.call('HSET', KEYS[1], 'epoch', ARGV[2])
for at = 3, #ARGV, 3 do
  local key = KEYS[tonumber(ARGV[at])]
  if ARGV[at + 2] == '' then redis.call('HDEL', key, ARGV[at + 1])
  else redis.call('HSET', key, ARGV[at + 1], ARGV[at + 2]) end
end
return 1
"""
# KEYS: checkpoint. ARGV: the new epoch.
_CLAIM = """
redis.call('HSET', KEYS[1], 'epoch', ARGV[1])
return redis.call('HGET', KEYS[1], 'published')
"""
# KEYS: as above. ARGV: the new epoch, whether the head goes too, and a key unless it is for all.
# Deleting comes first: a full Redis lets a script go on writing once it has written.
_RESET = """
local count
if ARGV[3] then
  count = redis.call('HDEL', KEYS[3], ARGV[3])
  if count == 0 then return 0 end
  redis.call('HDEL', KEYS[2], 'state:' .. ARGV[3], 'profile:' .. ARGV[3])
else
  count = redis.call('HLEN', KEYS[3])
  redis.call('DEL', KEYS[2], KEYS[3])
end
if ARGV[2] == '1' then redis.call('HDEL', KEYS[1], 'head') end
redis.call('HSET', KEYS[1], 'epoch', ARGV[1])
return count
"""
_CHECKPOINT, _DETECTORS, _SUMMARIES = 1, 2, 3
_MOST_UNKNOWN_FIELDS = 20
LEARNING_FIRST = ", learning first"  # ends `Head.streams_by` under --learn-first


class FencedError(Exception):
    """The stored checkpoint is no longer the one this worker wrote last."""


class Unused(msgspec.Struct):
    """What was read, and is neither an observation nor a dead letter."""

    passed_over: int = 0  # by --where
    late_readings: int = 0
    unknown_fields: dict[str, int] = {}  # the first few that the reference lacks, and how often

    def add(self, other: "Unused") -> None:
        self.passed_over += other.passed_over
        self.late_readings += other.late_readings
        for name, count in other.unknown_fields.items():
            self.count_unknown([name], count)

    def count_unknown(self, fields: Iterable[str], times: int = 1) -> None:
        for name in fields:
            if name in self.unknown_fields or len(self.unknown_fields) < _MOST_UNKNOWN_FIELDS:
                name = name.encode(errors="backslashreplace").decode()
                self.unknown_fields[name] = self.unknown_fields.get(name, 0) + times


class Head(msgspec.Struct):
    """The part of a checkpoint that belongs to the whole partition."""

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
    unused: Unused = msgspec.field(default_factory=Unused)
    literal: bool = True  # as `Layout.literal`, for streams that learn first


class Summary(msgspec.Struct):
    """What `status` shows of a stream, and enough to carry it over to a new profile."""

    count: int = 0
    changed: bool = False
    learning: bool = False
    seen: int = 0  # the partition's clock at its last row
    heights: list[float] = []  # recent peaks of the statistic, as fractions of the threshold

    @property
    def state(self) -> str:
        return "learning" if self.learning else "changed" if self.changed else "watching"


class Checkpoints:
    """The epoch is a token that changes with every claim and every write.

    So a write fails after another worker's claim, and also after Redis has gone back in time.
    """

    def __init__(self, redis: Redis, name: str, partition: int) -> None:
        self._redis, self._epoch = redis, ""
        parts = "checkpoint", "detectors", "summaries"
        self._keys = [f"{name}:{{partition-{partition}}}:{part}" for part in parts]

    def claim(self) -> int:
        """Fence out any earlier owner. Returns the offset up to which it may have published."""
        self._epoch = uuid.uuid4().hex
        published = run(self._redis, _CLAIM, self._keys[:1], [self._epoch])
        return int(published) if published and published.isdigit() else 0

    def verify(self) -> None:
        if self._redis.hget(self._keys[0], "epoch") != self._epoch.encode():
            raise FencedError

    def head(self) -> Head | None:
        data: Any = self._redis.hget(self._keys[0], "head")
        return None if data is None else load(Head, "checkpoint", data)

    def summaries(self) -> dict[str, Summary]:
        """A damaged one is given as new."""
        summaries = {}
        for key, data in self._redis.hscan_iter(self._keys[2], count=1000):
            try:
                summaries[key.decode(errors="replace")] = load(Summary, "checkpoint", data)
            except DamagedError:
                summaries[key.decode(errors="replace")] = Summary()
        return summaries

    def among(self, keys: Sequence[str]) -> list[str]:
        """Those of the keys that have a stream here."""
        found: Any = self._redis.hmget(self._keys[2], keys)
        return [key for key, summary in zip(keys, found, strict=True) if summary]

    def detector(self, key: str) -> tuple[bytes | None, bytes | None]:
        """A stream's state, and the profile that it learned for itself."""
        values: Any = self._redis.hmget(self._keys[1], [f"state:{key}", f"profile:{key}"])
        return values[0], values[1]

    def will_publish(self, offset: int) -> None:
        self._write([_CHECKPOINT, "published", offset])

    def save(
        self,
        head: Head | None,
        streams: Mapping[str, tuple[Summary, bytes, bytes | None]],
        dropped: Collection[str] = (),
    ) -> None:
        """Write all of it or none. A stream is its summary, its state, and any new profile."""
        changes: list[Any] = [] if head is None else [_CHECKPOINT, "head", dump(head)]
        for key in dropped:
            changes += [_DETECTORS, f"state:{key}", "", _DETECTORS, f"profile:{key}", ""]
            changes += [_SUMMARIES, key, ""]
        for key, (summary, state, profile) in streams.items():
            changes += [_SUMMARIES, key, dump(summary), _DETECTORS, f"state:{key}", state]
            changes += [_DETECTORS, f"profile:{key}", profile] if profile else []
        self._write(changes)

    def reset(self, key: str | None) -> int:
        """Drop one stream's detector, or all. The offset stays. Returns how many there were."""
        try:
            self.head()
            is_unreadable = False
        except (DamagedError, NewerFormatError):
            is_unreadable = True
        arguments = [uuid.uuid4().hex, int(is_unreadable), *([] if key is None else [key])]
        return int(run(self._redis, _RESET, self._keys, arguments))

    def _write(self, changes: list[Any]) -> None:
        epoch = uuid.uuid4().hex
        if not run(self._redis, _WRITE, self._keys, [self._epoch, epoch, *changes]):
            raise FencedError
        self._epoch = epoch
