"""`reset`: start streams or the reference again."""

import sys
from contextlib import closing

from redis import Redis

from nncusum_stream.cli.arguments import Reset
from nncusum_stream.cli.terminal import say
from nncusum_stream.serde.envelope import UnreadableError
from nncusum_stream.service.acceptance.resets import carry_out, recorded_reset, unrecorded_reset
from nncusum_stream.service.clients.cluster import Cluster
from nncusum_stream.service.clients.stores import connect_redis, redis_errors
from nncusum_stream.service.errors import ServiceError
from nncusum_stream.store.accepted import AcceptanceStore
from nncusum_stream.store.checkpoints import Checkpoints
from nncusum_stream.store.pool import Pool


def run(settings: Reset) -> None:
    streams = settings.all or settings.partition is not None or settings.key is not None
    if not (streams or settings.reference):
        raise ValueError("say what to reset: --partition N, --key KEY, --all or --reference")
    redis = connect_redis(settings)
    if settings.reference and not settings.yes and sys.stdin.isatty():
        with redis_errors(settings):
            _ask(settings.name, Pool(redis, settings.name).facts().rows)
    if streams:
        _reset_streams(settings, redis)
    if settings.reference:
        _reset_reference(settings, redis)


def _reset_streams(settings: Reset, redis: Redis) -> None:
    topic, key = settings.topics["observations"], settings.key
    with closing(Cluster(settings)) as cluster:
        found = cluster.topic(topic)
    numbers = [n for n in (found.partitions if found else []) if settings.partition in (None, n)]
    if not numbers:
        raise ValueError(f"there is no such partition of {topic}")
    stores = {number: Checkpoints(redis, settings.name, number) for number in numbers}
    with redis_errors(settings):
        stores = {n: store for n, store in stores.items() if key is None or store.among([key])}
        for number, store in stores.items():
            try:
                store.check_reset(key)
            except UnreadableError as error:
                raise ValueError(f"nothing was reset: in partition {number}, {error}") from None
        count = sum(store.reset(key) for store in stores.values())
    if key is not None and not count:
        raise ValueError(f"there is no stream with the key {key!r}")
    say(f"Reset {count:,} stream{'s' * (count != 1)}.")


def _reset_reference(settings: Reset, redis: Redis) -> None:
    try:
        reset = recorded_reset(settings)
    except ServiceError as error:
        reset = unrecorded_reset()
        say(f"warning: if Redis is wiped, the old reference will come back, because: {error}")
    with redis_errors(settings):
        carry_out(reset, Pool(redis, settings.name), AcceptanceStore(redis, settings.name))
    say("The reference is empty. Observations wait in Kafka until a new one is sent.")


def _ask(name: str, rows: int) -> None:
    say(f"This deletes the {rows:,} reference rows of {name}, and all that was accepted.")
    say("Nothing is watched until there is a new reference. Go on? [y/N]")
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise ValueError("nothing was reset")
