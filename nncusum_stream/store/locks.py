"""These locks keep two workers from doing the same work. Correctness never depends on them."""

import threading
from collections.abc import Callable
from contextlib import suppress

from redis import Redis, RedisError
from redis.exceptions import RedisClusterException
from redis.lock import Lock

from nncusum_stream.store.workers import HEARTBEAT_SECONDS

# A lock is renewed as often as a worker sends heartbeats, and survives a missed renewal.
_LOCK_SECONDS = 3 * HEARTBEAT_SECONDS


def expiring_lock(redis: Redis, name: str) -> Lock:
    return Lock(redis, name, _LOCK_SECONDS, thread_local=False)


def run_unless_locked(lock: Lock, work: Callable[[], None]) -> None:
    """Do the work while holding and renewing the lock, or nothing if another worker holds it."""
    if not lock.acquire(blocking=False):
        return
    done = threading.Event()

    def renew() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            with suppress(RedisError, RedisClusterException):
                lock.reacquire()

    threading.Thread(target=renew, daemon=True).start()
    try:
        work()
    finally:
        done.set()
        with suppress(RedisError, RedisClusterException):
            lock.release()
