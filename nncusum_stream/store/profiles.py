"""Versions of the calibrated reference. A version never changes once it is published."""

from collections.abc import Collection, Mapping
from typing import Any

import msgspec
from redis import Redis
from redis.lock import Lock

from nncusum_stream.store.pool import Pool
from nncusum_stream.store.scripts import run
from nncusum_stream.store.values import dump, load

_LOCK_SECONDS = 6

# KEYS: about, the new version. ARGV: the expected `cleared`, the version, its edition, then
# its profiles' fields and values.
_PUBLISH = """
local about = redis.call('HMGET', KEYS[1], 'cleared', 'versions', 'added')
if (about[1] or '0') ~= ARGV[1] or (about[2] or 0) + 1 ~= tonumber(ARGV[2]) or not about[3] then
  return 0
end
redis.call('HSET', KEYS[1], 'versions', ARGV[2], 'latest', ARGV[3])
redis.call('HDEL', KEYS[1], 'problem')
redis.call('DEL', KEYS[2])
redis.call('HSET', KEYS[2], 'edition', ARGV[3])
for at = 4, #ARGV, 2 do redis.call('HSET', KEYS[2], ARGV[at], ARGV[at + 1]) end
return 1
"""


class Edition(msgspec.Struct, frozen=True):
    """What is known of a version without loading its profiles."""

    version: int
    digest: str  # tells it from another of the same number, made after Redis lost data
    created: float
    added: int  # the pool's count when it was read
    settings: dict[str, Any]
    layout: dict[str, Any]
    rows: int
    features: int
    dependent: bool
    keys: int  # how many have a profile of their own
    warnings: list[str]
    format: int = 1  # that its profiles were made in


class Profiles:
    def __init__(self, redis: Redis, pool: Pool) -> None:
        self._redis, self._about, self._prefix = redis, pool.about, pool.prefix
        self._readable = pool.readable
        self._key = pool.profile_key

    def latest(self) -> Edition | None:
        return self._edition(self._redis.hget(self._about, "latest"))

    def edition(self, version: int) -> Edition | None:
        return self._edition(self._redis.hget(self._key(version), "edition"))

    def profile(self, version: int, key: str | None) -> bytes | None:
        """A key's own profile, or the shared one for None."""
        data: Any = self._redis.hget(self._key(version), _field(key))
        return None if data is None else bytes(data)

    def lock(self) -> Lock:
        """Held while calibrating. It lapses soon after its holder dies."""
        return Lock(self._redis, f"{self._prefix}:calibrating", _LOCK_SECONDS, thread_local=False)

    def next_version(self) -> tuple[int, int]:
        """The number to publish under, and the token that `publish` needs."""
        counts: Any = self._redis.hmget(self._about, ["versions", "cleared"])
        with self._readable():
            return int(counts[0] or 0) + 1, int(counts[1] or 0)

    def publish(self, edition: Edition, profiles: Mapping[str | None, bytes], token: int) -> bool:
        """False if the pool was cleared, or the number was taken, since `next_version`."""
        arguments: list[Any] = [token, edition.version, dump(edition)]
        for key, data in profiles.items():
            arguments += [_field(key), data]
        return bool(
            run(self._redis, _PUBLISH, [self._about, self._key(edition.version)], arguments)
        )

    def withdraw(self) -> None:
        """Leave the pool without a current version, so that it is calibrated again."""
        self._redis.hdel(self._about, "latest")

    def prune(self, latest: int, in_use: Collection[int]) -> None:
        """Delete old versions. The last but one stays for a worker that is switching to it."""
        oldest: Any = self._redis.hget(self._about, "oldest")
        with self._readable():
            old = range(int(oldest or 1), latest - 1)
        for version in set(old) - set(in_use):
            self._redis.delete(self._key(version))
        self._redis.hset(self._about, "oldest", min([max(latest - 1, 1), *filter(None, in_use)]))

    def problem(self) -> str | None:
        """Why the last calibration failed."""
        text: Any = self._redis.hget(self._about, "problem")
        return None if text is None else str(text.decode())

    def set_problem(self, text: str) -> None:
        self._redis.hset(self._about, "problem", text)

    @staticmethod
    def _edition(data: Any) -> Edition | None:
        return None if data is None else load(Edition, "profile", data)


def _field(key: str | None) -> str:
    return "shared" if key is None else f"key:{key}"
