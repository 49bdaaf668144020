"""The reference pool: the newest normal rows, in order, each counted once."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple, cast

import msgspec
from redis import Redis

from nncusum_stream.serde.envelope import FORMAT, DamagedError, check_format
from nncusum_stream.store.scripts import run
from nncusum_stream.store.values import dump, load

# KEYS: about, keys, the partition's open rows, the shared list, then one list per key.
# ARGV: position's field, its expected and new values, size, most keys, format, shape, whether
# producers are recognised; the number of counts, then each one's field and amount; the number of
# open rows, then each one's key and state; then for each list its key, row count and rows.
_APPEND = """
if (redis.call('HGET', KEYS[1], ARGV[1]) or '') ~= ARGV[2] then return 0 end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[3], 'format', ARGV[6])
if ARGV[8] == '1' then redis.call('HSET', KEYS[1], 'recognises', 1) end
local at = 9
for _, write in ipairs({{'HINCRBY', KEYS[1]}, {'HSET', KEYS[3]}}) do
  local count = tonumber(ARGV[at])
  for pair = 1, count do
    redis.call(write[1], write[2], ARGV[at + 2 * pair - 1], ARGV[at + 2 * pair])
  end
  at = at + 1 + 2 * count
end
for list = 4, #KEYS do
  local key, count = ARGV[at], tonumber(ARGV[at + 1])
  if count > 0 and (list == 4 or redis.call('SISMEMBER', KEYS[2], key) == 1
      or redis.call('SCARD', KEYS[2]) < tonumber(ARGV[5])) then
    for row = at + 2, at + 1 + count do redis.call('RPUSH', KEYS[list], ARGV[row]) end
    redis.call('LTRIM', KEYS[list], -tonumber(ARGV[4]), -1)
    if list > 4 then redis.call('SADD', KEYS[2], key) else
      redis.call('HINCRBY', KEYS[1], 'added', count)
      redis.call('HSET', KEYS[1], 'added_at', redis.call('TIME')[1])
      if ARGV[7] ~= 'null' then redis.call('HSETNX', KEYS[1], 'shape', ARGV[7]) end
    end
  end
  at = at + 2 + count
end
return 1
"""
# KEYS: about, the shared list.
_FACTS = """
local about = redis.call('HMGET', KEYS[1], 'format', 'added', 'added_at', 'shape', 'recognises')
return {about, redis.call('LLEN', KEYS[2]), redis.call('TIME')}
"""
# KEYS: about, then those to delete. ARGV: the reset's id, the number of new positions, each one's
# field and value, then the fields of `about` to delete.
# Deleting comes first: a full Redis lets a script go on writing once it has written.
_CLEAR = """
if redis.call('HGET', KEYS[1], 'reset') == ARGV[1] then return end
for at = 2, #KEYS do redis.call('DEL', KEYS[at]) end
local last = 2 + 2 * tonumber(ARGV[2])
redis.call('HDEL', KEYS[1], unpack(ARGV, last + 1))
redis.call('HSET', KEYS[1], 'reset', ARGV[1], unpack(ARGV, 3, last))
redis.call('HINCRBY', KEYS[1], 'cleared', 1)
"""
# KEYS: about, then lists. ARGV: text that the entries to remove hold. Without them the pool is
# another, so its profile is withdrawn.
_REMOVE = """
local removed = 0
for list = 2, #KEYS do
  for at, entry in ipairs(redis.call('LRANGE', KEYS[list], 0, -1)) do
    if string.find(entry, ARGV[1], 1, true) then redis.call('LSET', KEYS[list], at - 1, '') end
  end
  removed = removed + redis.call('LREM', KEYS[list], 0, '')
end
if removed > 0 then
  redis.call('HDEL', KEYS[1], 'shape', 'latest', 'problem')
  redis.call('HINCRBY', KEYS[1], 'cleared', 1)
  redis.call('HINCRBY', KEYS[1], 'added', 1)
end
"""
_UNUSED = "unused:"
LATE, PASSED_OVER = "late", "passed over"  # causes, beside those of dead letters


class PoolEntry(msgspec.Struct, array_like=True):
    stretch: str  # rows of one stretch are consecutive in time
    row: Any
    timestamp: int | None = None  # its record's
    record_key: str | None = None  # where streams are not by key


class PoolReset(msgspec.Struct, array_like=True):
    """A `reset --reference`. It is a record of the reference topic, so a rebuild repeats it."""

    id: str
    log: str  # of that topic
    starts: dict[int, int]  # for each partition, the first offset that still counts


class Position(NamedTuple):
    """How far one partition of the reference topic has been read."""

    log: str  # tells a topic from a later one of the same name
    offset: int

    def text(self) -> str:
        return f"{self.offset} {self.log}"


@dataclass(frozen=True)
class PoolInfo:
    rows: int
    added: int  # ever
    quiet: float  # seconds since the last was added
    now: float  # by the store's clock, which all workers share
    shape: int | list[str] | None  # the width of its arrays, or the fields of its objects
    literal: bool  # as `Layout.literal`


@dataclass
class PoolAddition:
    """What some records of one partition bring."""

    entries: list[tuple[str | None, PoolEntry]] = field(default_factory=list)  # each with its key
    open_rows: dict[str, bytes] = field(default_factory=dict)  # by key, where they changed
    unused: Counter[str] = field(default_factory=Counter)  # by cause
    shape: int | list[str] | None = None
    literal: bool = False


class Pool:
    def __init__(self, redis: Redis, name: str) -> None:
        self._redis = redis
        self.prefix = f"{name}:{{reference}}"  # the braces keep these keys in one cluster slot
        self.about = f"{self.prefix}:about"
        self._keys, self._rows = f"{self.prefix}:keys", f"{self.prefix}:pool"

    def facts(self) -> PoolInfo:
        about, rows, (seconds, micros) = run(self._redis, _FACTS, [self.about, self._rows])
        version, added, added_at, shape, recognises = about
        with self.readable():
            version, added, added_at = int(version or FORMAT), int(added or 0), int(added_at or 0)
            shape = shape and msgspec.json.decode(shape, type=int | list[str])
        check_format(version, "reference pool")
        now = int(seconds) + int(micros) / 1e6
        # `added_at` is rounded down, so count from the end of that second.
        return PoolInfo(rows, added, now - added_at - 1, now, shape, bool(rows and not recognises))

    def position(self, partition: int) -> Position | None:
        text: Any = self._redis.hget(self.about, f"position:{partition}")
        if text is None:
            return None
        with self.readable():
            offset, _, log = text.decode().partition(" ")
            return Position(log, int(offset))

    def append(
        self,
        partition: int,
        move: tuple[Position | None, Position],
        addition: PoolAddition,
        size: int,
        most_keys: int,
    ) -> bool:
        """Add to the pool and move the position, all at once.

        False, with nothing done, if the position is not the one expected.
        """
        lists: dict[str | None, list[bytes]] = {None: []}
        for key, entry in addition.entries:
            lists[None].append(data := dump(entry))
            if key is not None:
                lists.setdefault(key, []).append(data)
        expected, new = (position.text() if position else "" for position in move)
        arguments: list[Any] = [f"position:{partition}", expected, new, size, most_keys, FORMAT]
        arguments += [msgspec.json.encode(addition.shape), int(not addition.literal)]
        counts = {f"{_UNUSED}{cause}": count for cause, count in addition.unused.items() if count}
        for pairs in counts, addition.open_rows:
            arguments += [len(pairs), *chain.from_iterable(pairs.items())]
        for key, rows in lists.items():
            arguments += [key or "", len(rows), *rows]
        keys = [self.about, self._keys, self._open(partition), *map(self._list, lists)]
        return bool(run(self._redis, _APPEND, keys, arguments))

    def open_rows(self, partition: int, key: str) -> bytes | None:
        data: Any = self._redis.hget(self._open(partition), key)
        return None if data is None else bytes(data)

    def count_open(self, partition: int) -> int:
        """How many keys have had readings."""
        count: Any = self._redis.hlen(self._open(partition))
        return int(count)

    def unused(self) -> dict[str, int]:
        """How many records or readings of the reference topic are not in the pool, by cause."""
        with self.readable():
            return {cause: int(count) for cause, count in self._fields(_UNUSED).items()}

    def keys(self) -> list[str]:
        members: Any = self._redis.smembers(self._keys)
        return sorted(member.decode() for member in members)

    def count(self, key: str) -> int:
        count: Any = self._redis.llen(self._list(key))
        return int(count)

    def entries(self, key: str | None = None) -> list[list[PoolEntry]]:
        """Those of the shared pool, or of one key, stretch by stretch."""
        stretches: dict[str, list[PoolEntry]] = {}
        stored: Any = self._redis.lrange(self._list(key), 0, -1)
        for data in stored:
            entry = load(PoolEntry, "reference row", data)
            stretches.setdefault(entry.stretch, []).append(entry)
        return list(stretches.values())

    def stretches(self, key: str | None = None) -> list[list[Any]]:
        """As `entries`, but the rows alone."""
        return [[entry.row for entry in stretch] for stretch in self.entries(key)]

    def has_had(self, reset: PoolReset) -> bool:
        return bool(self._redis.hget(self.about, "reset") == reset.id.encode())

    def clear(self, reset: PoolReset) -> None:
        """Forget the rows and their profiles, and go on from the reset's offsets. It acts once."""
        lists = [self._list(key) for key in self.keys()]
        open_rows = [self._open(partition) for partition in self._fields("position:")]
        unused = [f"{_UNUSED}{cause}" for cause in self._fields(_UNUSED)]
        profiles = map(self.profile_key, self._versions())
        keys = [self.about, self._rows, self._keys, *lists, *open_rows, *profiles]
        arguments: list[Any] = [reset.id, len(reset.starts)]
        for partition, offset in reset.starts.items():
            arguments += [f"position:{partition}", Position(reset.log, offset).text()]
        run(self._redis, _CLEAR, keys, [*arguments, "shape", "latest", "problem", *unused])

    def remove(self, stretches: str) -> None:
        """The rows of those whose names begin so."""
        lists = map(self._list, [None, *self.keys()])
        run(self._redis, _REMOVE, [self.about, *lists], [stretches])

    @contextmanager
    def readable(self) -> Iterator[None]:
        """For parsing the plain fields of `about`, which have no checksum."""
        try:
            yield
        except (ValueError, msgspec.DecodeError):
            raise DamagedError(
                f"the reference pool is damaged: delete the keys {self.prefix}:* to have it rebuilt"
            ) from None

    def _fields(self, prefix: str) -> dict[str, bytes]:
        """Those of `about` that begin so, by the rest of their names."""
        found = self._redis.hscan_iter(self.about, f"{prefix}*")
        return {name.decode(errors="replace").removeprefix(prefix): value for name, value in found}

    def profile_key(self, version: int) -> str:
        return f"{self.prefix}:profile:{version}"

    def _versions(self) -> range:
        """Those that may still be stored."""
        oldest, latest = (
            int(text) if text and text.isdigit() else 1
            for text in cast(list[Any], self._redis.hmget(self.about, ["oldest", "versions"]))
        )
        return range(oldest, latest + 1)

    def _open(self, partition: int | str) -> str:
        return f"{self.prefix}:open:{partition}"

    def _list(self, key: str | None) -> str:
        return self._rows if key is None else f"{self._rows}:{key}"
