"""What users have accepted as normal: a ledger that only grows, and the rows that it names.

A checkpoint says how many of the ledger's entries its partition has taken, so a replay is judged
by the same states.
"""

import logging
from bisect import bisect_left
from typing import Any, Literal

import msgspec
from redis import Redis

from nncusum_stream.serde.envelope import DamagedError
from nncusum_stream.serde.schema import stored_names
from nncusum_stream.store.scripts import run
from nncusum_stream.store.values import dump, load

log = logging.getLogger(__name__)

# KEYS: the ledger, the names of its entries. ARGV: an entry's name, and the entry.
_ENTER = """
if redis.call('SADD', KEYS[2], ARGV[1]) == 1 then redis.call('RPUSH', KEYS[1], ARGV[2]) end
"""
# KEYS: the ledger, the rows. ARGV: an entry. Deleting comes first, for a full Redis.
_CLEAR = """
redis.call('DEL', KEYS[2])
if redis.call('EXISTS', KEYS[1]) == 1 then redis.call('RPUSH', KEYS[1], ARGV[1]) end
"""


class Acceptance(msgspec.Struct, frozen=True, rename=stored_names("acceptance")):
    """One stream's `state`, or rows for the `pool`, or taking one acceptance or all back."""

    kind: Literal["state", "pool", "undo", "clear"]
    id: str  # of the acceptance, which may be of many streams
    stream: str = ""  # as `stream_name` gives it
    parts: int = 0
    last_offset: int = -1  # of its rows, in the observations topic
    undone_by: str = ""  # the request of an undo
    was_for_pool: bool = False  # what that takes back

    @property
    def name(self) -> str:
        return f"{self.kind} {self.id} {self.stream}"


class AcceptedRows(msgspec.Struct, rename=stored_names("accepted-rows")):
    """Some of one stream's accepted rows."""

    id: str
    stream: str
    number: int
    rows: list[Any]
    timestamps: list[int | None]


def stream_name(partition: int, key: str) -> str:
    return f"key {key}" if key else f"partition {partition}"


def key_in(name: str) -> str | None:
    """Of a stream's name."""
    return name.removeprefix("key ") if name.startswith("key ") else None


class AcceptanceStore:
    def __init__(self, redis: Redis, name: str) -> None:
        self._redis, self._ledger = redis, f"{name}:{{reference}}:accepted"
        self._names, self._rows = f"{self._ledger}:names", f"{self._ledger}:rows"

    def has(self, decision: Acceptance) -> bool:
        return bool(self._redis.sismember(self._names, decision.name))

    def add_part(self, part: AcceptedRows) -> None:
        """Unless its decision has been entered, as when the topic is read twice."""
        if not self.has(Acceptance("state", part.id, part.stream)):
            self._redis.hset(self._rows, f"{part.id} {part.number} {part.stream}", dump(part))

    def enter(self, decision: Acceptance) -> None:
        """Once, however often it is given."""
        if decision.kind == "undo":
            for field, _ in self._redis.hscan_iter(self._rows, f"{decision.id} *"):
                self._redis.hdel(self._rows, field)
        run(self._redis, _ENTER, [self._ledger, self._names], [decision.name, dump(decision)])

    def clear(self) -> None:
        run(self._redis, _CLEAR, [self._ledger, self._rows], [dump(Acceptance("clear", ""))])

    def parts(self, decision: Acceptance) -> list[AcceptedRows]:
        """Raises `DamagedError`, also if they have been taken back."""
        fields = [f"{decision.id} {n} {decision.stream}" for n in range(decision.parts)]
        found: Any = self._redis.hmget(self._rows, fields)
        if not all(found):
            raise DamagedError("its rows are missing from Redis")
        return [load(AcceptedRows, "accepted state", data) for data in found]

    def entries(self, first: int) -> list[bytes]:
        found: Any = self._redis.lrange(self._ledger, first, -1)
        return list(found)


class Ledger:
    """A copy in memory. It never changes, so threads can share it."""

    def __init__(self, entries: list[bytes] | None = None) -> None:
        self._entries = entries or []
        self.decisions = list(map(_decision, self._entries))
        self._states: dict[str, list[int]] = {}  # their places, by stream
        self._undone: dict[str, int] = {}
        self._cleared: list[int] = []
        for place, decision in enumerate(self.decisions):
            if decision.kind == "state":
                self._states.setdefault(decision.stream, []).append(place)
            elif decision.kind == "undo":
                self._undone[decision.id] = place
            elif decision.kind == "clear":
                self._cleared.append(place)

    def __len__(self) -> int:
        return len(self._entries)

    def refreshed(self, store: AcceptanceStore) -> "Ledger":
        """Itself, if nothing has changed."""
        found, last = store.entries(max(len(self) - 1, 0)), self._entries[-1:]
        if found == last:
            return self
        has_grown = found[: len(last)] == last
        return Ledger(self._entries + found[len(last) :] if has_grown else store.entries(0))

    def states(self, stream: str, count: int) -> list[Acceptance]:
        """Those that stand after the first `count` entries, the oldest first."""
        places = self._states.get(stream, ())
        return [self.decisions[place] for place in places if self._stands(place, count)]

    def last_standing(self) -> Acceptance | None:
        for place in reversed(range(len(self))):
            if self.decisions[place].kind in ("state", "pool") and self._stands(place, len(self)):
                return self.decisions[place]
        return None

    def _stands(self, place: int, count: int) -> bool:
        is_cleared = bisect_left(self._cleared, place) < bisect_left(self._cleared, count)
        is_undone = self._undone.get(self.decisions[place].id, count) < count
        return place < count and not (is_cleared or is_undone)


def _decision(data: bytes) -> Acceptance:
    try:
        return load(Acceptance, "accepted state", data)
    except DamagedError as error:
        log.error("An acceptance is passed over: %s", error)
        return Acceptance("undo", "")
