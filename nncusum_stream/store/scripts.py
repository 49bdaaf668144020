"""Running Lua, which is how several keys change at once on a server and on a cluster alike."""

from collections.abc import Sequence
from typing import Any

from redis import Redis


def run(redis: Redis, script: str, keys: Sequence[str], arguments: Sequence[Any] = ()) -> Any:
    """The script is sent whole each time, since a replica that takes over would not know it."""
    return redis.eval(script, len(keys), *keys, *arguments)
