"""Lua scripts change several keys atomically, on a single server and on a cluster alike."""

from collections.abc import Sequence
from typing import Any

from redis import Redis


def run_script(redis: Redis, script: str, keys: Sequence[str], args: Sequence[Any] = ()) -> Any:
    """Run a script. It is sent in full each time, since a promoted replica has not cached it."""
    return redis.eval(script, len(keys), *keys, *args)
