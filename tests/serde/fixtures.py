"""Reading what the releases stored. Never make those files again."""

import gzip
from functools import cache

import msgspec

from tests.services.support.rig import ROOT


@cache
def _unzipped(version, name):
    return gzip.decompress(
        (ROOT / f"tests/fixtures/format-{version}/{name}.msgpack.gz").read_bytes()
    )


def stored(version, name):
    return msgspec.msgpack.decode(_unzipped(version, name))


def fill_redis(rig, values):
    """Its keys lack the pipeline's name."""
    for key, value in values.items():
        if isinstance(value, dict):
            rig.redis.hset(rig.name + key, mapping=value)
        else:
            is_set = key.endswith((":keys", ":names"))
            (rig.redis.sadd if is_set else rig.redis.rpush)(rig.name + key, *value)
