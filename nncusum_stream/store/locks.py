"""These locks keep two workers from doing the same work. Correctness never depends on them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from redis import Redis, RedisError
from redis.exceptions import RedisClusterException
from redis.lock import Lock

# Both by judgement: a lock survives a few missed renewals, and expires soon after its holder dies.
_LOCK_SECONDS = 6
_RENEWAL_SECONDS = 1


def expiring_lock(redis: Redis, name: str) -> Lock:
    return Lock(redis, name, _LOCK_SECONDS, thread_local=False)


@contextmanager
def renewing(lock: Lock) -> Iterator[None]:
    """Renew an acquired lock while the work goes on, and then release it."""
    done = threading.Event()

    def renew() -> None:
        while not done.wait(_RENEWAL_SECONDS):
            with suppress(RedisError, RedisClusterException):
                lock.reacquire()

    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        with suppress(RedisError, RedisClusterException):
            lock.release()
