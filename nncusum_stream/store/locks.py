"""Locks that keep two workers from doing the same work. Nothing but effort depends on them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from redis import Redis, RedisError
from redis.exceptions import RedisClusterException
from redis.lock import Lock

_LOCK_SECONDS = 6  # after its holder dies. By judgement


def lock_named(redis: Redis, name: str) -> Lock:
    return Lock(redis, name, _LOCK_SECONDS, thread_local=False)


@contextmanager
def kept(lock: Lock) -> Iterator[None]:
    """Renew an acquired lock while the work goes on, and then release it."""
    done = threading.Event()

    def renew() -> None:
        while not done.wait(1):
            with suppress(RedisError, RedisClusterException):
                lock.reacquire()

    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        with suppress(RedisError, RedisClusterException):
            lock.release()
