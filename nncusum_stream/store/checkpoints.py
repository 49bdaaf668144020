"""A partition's checkpoint: its offset and its detectors, saved together behind a fence."""

import uuid
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from redis import Redis

from nncusum_stream.serde.envelope import (
    DamagedError,
    NewerFormatError,
    UnreadableError,
)
from nncusum_stream.store.checkpoint_records import PartitionCheckpoint, StreamSummary
from nncusum_stream.store.scripts import run
from nncusum_stream.store.values import dump, load

# In all of these, KEYS are the checkpoint, the detectors and the summaries.
_DROP_JOURNAL = """
local function drop_journal(key)
  local page = 0
  while redis.call('HDEL', KEYS[2], 'journal:' .. page .. ':' .. key) == 1 do page = page + 1 end
end
local function drop_stream(key)
  drop_journal(key)
  redis.call('HDEL', KEYS[2], 'state:' .. key, 'profile:' .. key, 'accepted:' .. key)
  return redis.call('HDEL', KEYS[3], key)
end
"""
# ARGV: the expected epoch, the new one, then triples of what to do, a field, and its value.
_WRITE = f"""{_DROP_JOURNAL}
if redis.call('HGET', KEYS[1], 'epoch') ~= ARGV[1] then return 0 end
redis.call('HSET', KEYS[1], 'epoch', ARGV[2])
for at = 3, #ARGV, 3 do
  if ARGV[at] == 'stream' then drop_stream(ARGV[at + 1])
  elseif ARGV[at] == 'journal' then drop_journal(ARGV[at + 1])
  else redis.call('HSET', KEYS[tonumber(ARGV[at])], ARGV[at + 1], ARGV[at + 2]) end
end
return 1
"""
# ARGV: the new epoch.
_CLAIM = """
redis.call('HSET', KEYS[1], 'epoch', ARGV[1])
return redis.call('HGET', KEYS[1], 'published')
"""
# ARGV: a stream's key.
_READ = """
local key, journal = ARGV[1], {}
repeat
  local page = redis.call('HGET', KEYS[2], 'journal:' .. #journal .. ':' .. key)
  if page then table.insert(journal, page) end
until not page
local parts = redis.call('HMGET', KEYS[2], 'state:' .. key, 'profile:' .. key, 'accepted:' .. key)
return {redis.call('HGET', KEYS[1], 'epoch'), parts, journal}
"""
# ARGV: the new epoch, whether the head goes too, and a key unless it is for all.
# Deleting comes first: a full Redis lets a script go on writing once it has written.
_RESET = f"""{_DROP_JOURNAL}
local count
if ARGV[3] then
  count = drop_stream(ARGV[3])
  if count == 0 then return 0 end
else
  count = redis.call('HLEN', KEYS[3])
  redis.call('DEL', KEYS[2], KEYS[3])
end
if ARGV[2] == '1' then redis.call('HDEL', KEYS[1], 'head') end
redis.call('HSET', KEYS[1], 'epoch', ARGV[1])
return count
"""
_CHECKPOINT, _DETECTORS, _SUMMARIES = b"1", b"2", b"3"


class FencedError(Exception):
    """The stored checkpoint is no longer the one this worker wrote last."""


class StoredStream(NamedTuple):
    """All that is kept of one stream, but for its summary."""

    state: bytes | None = None
    profile: bytes | None = None  # that it learned for itself
    accepted: bytes | None = None  # the profiles of its accepted states
    journal: Sequence[bytes] = ()  # what it has read since `state`, a page to a checkpoint


class StreamUpdate(NamedTuple):
    """To one stream. What is None stays as it is, but a new state empties the journal."""

    summary: StreamSummary
    state: bytes | None = None
    profile: bytes | None = None
    accepted: bytes | None = None
    page: tuple[int, bytes] | None = None  # with its number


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
        return _offset(published)

    def verify(self) -> None:
        if self._redis.hget(self._keys[0], "epoch") != self._epoch.encode():
            raise FencedError

    def head(self) -> PartitionCheckpoint | None:
        data: Any = self._redis.hget(self._keys[0], "head")
        return None if data is None else load(PartitionCheckpoint, "checkpoint", data)

    def reach(self) -> int:
        """No event that has been published is of this offset, or a later one."""
        head, published = self.head(), self._redis.hget(self._keys[0], "published")
        return max(head.offset if head else 0, _offset(published))

    def summaries(self, failures: dict[str, str] | None = None) -> dict[str, StreamSummary]:
        """A damaged one is given as new. An unreadable one is left out, and put in `failures`."""
        summaries = {}
        for field, data in self._redis.hscan_iter(self._keys[2], count=1000):
            key = field.decode(errors="replace")
            try:
                summaries[key] = _summary(data)
            except UnreadableError as error:
                if failures is not None:
                    failures[key] = str(error)
        return summaries

    def summary(self, key: str) -> StreamSummary | None:
        data: Any = self._redis.hget(self._keys[2], key)
        return None if data is None else _summary(data)

    def count(self) -> int:
        """Of its streams."""
        count: Any = self._redis.hlen(self._keys[2])
        return int(count)

    def among(self, keys: Sequence[str]) -> list[str]:
        """Those of the keys that have a stream here."""
        found: Any = self._redis.hmget(self._keys[2], keys)
        return [key for key, summary in zip(keys, found, strict=True) if summary]

    def stream(self, key: str) -> StoredStream:
        """After a claim it raises `FencedError`, or this could be another worker's later state."""
        epoch, (state, profile, accepted), journal = run(self._redis, _READ, self._keys, [key])
        if self._epoch and epoch != self._epoch.encode():
            raise FencedError
        return StoredStream(state, profile, accepted, journal)

    def will_publish(self, offset: int) -> None:
        self._write([_CHECKPOINT, "published", offset])

    def save(
        self,
        head: PartitionCheckpoint,
        streams: Mapping[str, StreamUpdate],
        dropped: Collection[str] = (),
    ) -> None:
        """Write all of it or none."""
        steps: list[Any] = [_CHECKPOINT, "head", dump(head)]
        for key in dropped:
            steps += ["stream", key, ""]
        for key, change in streams.items():
            steps += [_SUMMARIES, key, dump(change.summary)]
            if change.state:
                steps += ["journal", key, "", _DETECTORS, f"state:{key}", change.state]
            if change.profile:
                steps += [_DETECTORS, f"profile:{key}", change.profile]
            if change.accepted:
                steps += [_DETECTORS, f"accepted:{key}", change.accepted]
            if change.page:
                steps += [_DETECTORS, f"journal:{change.page[0]}:{key}", change.page[1]]
        self._write(steps)

    def check_reset(self, key: str | None) -> bool:
        """Whether a reset must drop the head too. Raises `UnreadableError` if it may not be done.

        Without its head a partition is read again, so only a reset of all its streams drops one.
        """
        try:
            self.head()
        except NewerFormatError:
            raise
        except UnreadableError:
            if key is not None:
                raise
            return True
        except DamagedError:
            pass  # its next owner deals with that
        return False

    def reset(self, key: str | None) -> int:
        """Drop one stream's detector, or all. The offset stays. Returns how many there were."""
        arguments = [uuid.uuid4().hex, int(self.check_reset(key)), *([] if key is None else [key])]
        return int(run(self._redis, _RESET, self._keys, arguments))

    def _write(self, steps: list[Any]) -> None:
        epoch = uuid.uuid4().hex
        if not run(self._redis, _WRITE, self._keys, [self._epoch, epoch, *steps]):
            raise FencedError
        self._epoch = epoch


def _offset(text: Any) -> int:
    return int(text) if text and text.isdigit() else 0


def _summary(data: bytes) -> StreamSummary:
    try:
        return load(StreamSummary, "checkpoint", data)
    except DamagedError:
        return StreamSummary()
