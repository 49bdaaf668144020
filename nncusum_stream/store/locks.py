"""These locks keep two workers from doing the same work. Correctness never depends on them."""

import threading
from collections.abc import Callable
from contextlib import suppress

from redis import Redis, RedisError
from redis.exceptions import RedisClusterException
from redis.lock import Lock

# Both by judgement: a lock survives a few missed renewals, and expires soon after its holder dies.
_LOCK_SECONDS = 6
_RENEWAL_SECONDS = 1


def expiring_lock(redis: Redis, name: str) -> Lock:
    return Lock(redis, name, _LOCK_SECONDS, thread_local=False)


def run_unless_locked(lock: Lock, work: Callable[[], None]) -> None:
    """Do the work while holding and renewing the lock, or nothing if another worker holds it."""
    if not lock.acquire(blocking=False):
        return
    done = threading.Event()

    def renew() -> None:
        while not done.wait(_RENEWAL_SECONDS):
            with suppress(RedisError, RedisClusterException):
                lock.reacquire()

    threading.Thread(target=renew, daemon=True).start()
    try:
        work()
    finally:
        done.set()
        with suppress(RedisError, RedisClusterException):
            lock.release()
