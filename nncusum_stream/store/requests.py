"""Requests from `accept` to the workers, who alone know how to read the records, and replies."""

from typing import Any

import msgspec
from redis import Redis
from redis.lock import Lock

from nncusum_stream.serde.envelope import DamagedError
from nncusum_stream.serde.schema import stored_names
from nncusum_stream.store.locks import lock_named
from nncusum_stream.store.values import dump, load

_REPLY_SECONDS = 600  # for which one is kept. By judgement


class Request(msgspec.Struct, frozen=True, rename=stored_names("request")):
    id: str  # they sort by age
    undo: bool = False
    key: str | None = None
    partition: int | None = None
    period: tuple[int, int] | None = None  # in milliseconds; None for the present state
    ends: dict[int, int] = {}  # each partition's `reach`, when it was made


class Reply(msgspec.Struct, frozen=True, rename=stored_names("reply")):
    text: str
    is_refusal: bool = False
    entries: int = 0  # of the ledger, once it had all of this


class Requests:
    def __init__(self, redis: Redis, name: str) -> None:
        self._redis, self._key = redis, f"{name}:{{reference}}:requests"

    def lock(self) -> Lock:
        return lock_named(self._redis, f"{self._key}:lock")

    def add(self, request: Request) -> None:
        self._redis.hset(self._key, request.id, dump(request))

    def remove(self, request: Request) -> None:
        self._redis.hdel(self._key, request.id)

    def pending(self) -> list[Request]:
        """The oldest first. A damaged one is dropped."""
        stored: Any = self._redis.hgetall(self._key)
        requests = []
        for field, data in sorted(stored.items()):
            try:
                requests.append(load(Request, "request", data))
            except DamagedError:
                self._redis.hdel(self._key, field)
        return requests

    def answer(self, request: Request, reply: Reply) -> None:
        self._redis.set(f"{self._key}:{request.id}", dump(reply), ex=_REPLY_SECONDS)

    def reply(self, request: Request) -> Reply | None:
        data: Any = self._redis.get(f"{self._key}:{request.id}")
        return None if data is None else load(Reply, "reply", data)
