"""Versions of the calibrated reference. A profile never changes once it is published.

A version may promise a key's profile, and give it later.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import msgspec
from redis import Redis
from redis.lock import Lock

from nncusum_stream.serde.envelope import FORMAT
from nncusum_stream.serde.schema import stored_names
from nncusum_stream.store.locks import lock_named
from nncusum_stream.store.pool import Pool
from nncusum_stream.store.scripts import run
from nncusum_stream.store.values import dump, load

# KEYS: about, the new version. ARGV: the expected `cleared`, the version, its edition, the
# pool's count of rows, then its profiles' fields and values.
_PUBLISH = """
local about = redis.call('HMGET', KEYS[1], 'cleared', 'versions', 'added')
local is_wiped = not about[3] and ARGV[4] ~= '0'
if (about[1] or '0') ~= ARGV[1] or (about[2] or 0) + 1 ~= tonumber(ARGV[2]) or is_wiped then
  return 0
end
redis.call('HSET', KEYS[1], 'versions', ARGV[2], 'latest', ARGV[3])
redis.call('HDEL', KEYS[1], 'problem')
redis.call('DEL', KEYS[2])
redis.call('HSET', KEYS[2], 'edition', ARGV[3])
for at = 5, #ARGV, 2 do redis.call('HSET', KEYS[2], ARGV[at], ARGV[at + 1]) end
return 1
"""
# KEYS: about, the version. ARGV: its edition as it was and as it is now, then profiles' fields and
# values. An empty value takes the promise back.
_DELIVER = """
if redis.call('HGET', KEYS[1], 'latest') ~= ARGV[1] then return 0 end
redis.call('HSET', KEYS[1], 'latest', ARGV[2])
redis.call('HSET', KEYS[2], 'edition', ARGV[2])
for at = 3, #ARGV, 2 do
  if ARGV[at + 1] == '' then redis.call('HDEL', KEYS[2], ARGV[at])
  else redis.call('HSET', KEYS[2], ARGV[at], ARGV[at + 1]) end
end
return 1
"""
# KEYS: the version. ARGV: fields.
_PROMISED = """
local promised = {}
for _, field in ipairs(ARGV) do
  local is_empty = redis.call('HSTRLEN', KEYS[1], field) == 0
  table.insert(promised, is_empty and redis.call('HEXISTS', KEYS[1], field) or 0)
end
return promised
"""
PROMISE = b""


class VersionInfo(msgspec.Struct, frozen=True, rename=stored_names("version")):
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
    format: int = FORMAT  # that its profiles were made in
    promised: int = 0  # how many of the keys' profiles are yet to come
    new_key_rows: int = 0  # that any other key learns its own from; 0 if it uses the shared one
    is_from_file: bool = False


class ProfileStore:
    def __init__(self, redis: Redis, pool: Pool) -> None:
        self._redis, self._about, self._prefix = redis, pool.about, pool.prefix
        self._readable = pool.readable
        self._key = pool.profile_key

    def latest(self) -> VersionInfo | None:
        return self._version_info(self._redis.hget(self._about, "latest"))

    def version_info(self, version: int) -> VersionInfo | None:
        return self._version_info(self._redis.hget(self._key(version), "edition"))

    def profile(self, version: int, key: str | None) -> bytes | None:
        """A key's own profile or its `PROMISE`, or the shared one for None."""
        data: Any = self._redis.hget(self._key(version), _field(key))
        return None if data is None else bytes(data)

    def has(self, version: int, key: str) -> bool:
        return bool(self._redis.hexists(self._key(version), _field(key)))

    def promised(self, version: int, keys: Sequence[str]) -> list[str]:
        """Those of the keys whose profiles are yet to come."""
        flags = run(self._redis, _PROMISED, [self._key(version)], [*map(_field, keys)])
        return [key for key, flag in zip(keys, flags, strict=True) if flag]

    def keys(self, version: int) -> list[str]:
        fields: Any = self._redis.hkeys(self._key(version))
        return sorted(f.decode().removeprefix("key:") for f in fields if f.startswith(b"key:"))

    def deliver(
        self, was: VersionInfo, now: VersionInfo, profiles: Mapping[str, bytes | None]
    ) -> bool:
        """None is for a key that will have none. False if the edition is no longer as it `was`."""
        arguments: list[Any] = [dump(was), dump(now)]
        for key, data in profiles.items():
            arguments += [_field(key), data or b""]
        return bool(run(self._redis, _DELIVER, [self._about, self._key(now.version)], arguments))

    def lock(self) -> Lock:
        """Held while calibrating. It lapses soon after its holder dies."""
        return lock_named(self._redis, f"{self._prefix}:calibrating")

    def next_version(self) -> tuple[int, int]:
        """The number to publish under, and the token that `publish` needs."""
        counts: Any = self._redis.hmget(self._about, ["versions", "cleared"])
        with self._readable():
            return int(counts[0] or 0) + 1, int(counts[1] or 0)

    def publish(
        self, version_info: VersionInfo, profiles: Mapping[str | None, bytes], token: int
    ) -> bool:
        """False if the pool was cleared, or the number was taken, since `next_version`."""
        arguments: list[Any] = [token, version_info.version, dump(version_info), version_info.added]
        for key, data in profiles.items():
            arguments += [_field(key), data]
        return bool(
            run(self._redis, _PUBLISH, [self._about, self._key(version_info.version)], arguments)
        )

    def withdraw(self) -> None:
        """Leave the pool without a current version, so that it is calibrated again."""
        self._redis.hdel(self._about, "latest")

    def report_damage(self, version: int) -> None:
        """Ask for a new version, while this one stays in use for the profiles that are intact."""
        self._redis.hset(self._about, "damaged", version)

    def is_damaged(self, version: int) -> bool:
        return bool(self._redis.hget(self._about, "damaged") == b"%d" % version)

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
    def _version_info(data: Any) -> VersionInfo | None:
        return None if data is None else load(VersionInfo, "profile", data)


def _field(key: str | None) -> str:
    return "shared" if key is None else f"key:{key}"
