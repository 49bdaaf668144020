"""These helpers read what each release stored. Never regenerate those files."""

import gzip
from functools import cache

import msgspec

from tests.services.support.rig import ROOT


@cache
def _unzipped(version, name):
    path = ROOT / f"tests/fixtures/format-{version}/{name}.msgpack.gz"
    return gzip.decompress(path.read_bytes())


def stored(version, name):
    return msgspec.msgpack.decode(_unzipped(version, name))


def fill_redis(rig, values):
    """Write recorded values to Redis, putting the pipeline's name before each key."""
    for key, value in values.items():
        if isinstance(value, dict):
            rig.redis.hset(rig.name + key, mapping=value)
        elif key.endswith((":keys", ":names")):
            rig.redis.sadd(rig.name + key, *value)
        else:
            rig.redis.rpush(rig.name + key, *value)
