"""`reset`: start streams or the reference again."""

import sys
from contextlib import closing

from nncusum_stream.cli.arguments import Reset
from nncusum_stream.cli.terminal import say
from nncusum_stream.service.clients.cluster import Cluster
from nncusum_stream.service.clients.stores import connect_redis, redis_errors
from nncusum_stream.store.accepted import Accepted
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
        topic = settings.topics["observations"]
        with closing(Cluster(settings)) as cluster:
            found = cluster.topic(topic)
        numbers = [
            n for n in (found.partitions if found else []) if settings.partition in (None, n)
        ]
        if not numbers:
            raise ValueError(f"there is no such partition of {topic}")
        with redis_errors(settings):
            count = sum(Checkpoints(redis, settings.name, n).reset(settings.key) for n in numbers)
        if settings.key is not None and not count:
            raise ValueError(f"there is no stream with the key {settings.key!r}")
        say(f"Reset {count:,} stream{'s' * (count != 1)}.")
    if settings.reference:
        with redis_errors(settings):
            Pool(redis, settings.name).clear()
            Accepted(redis, settings.name).clear()
        say("The reference is empty. Observations wait in Kafka until a new one is sent.")


def _ask(name: str, rows: int) -> None:
    say(f"This deletes the {rows:,} reference rows of {name}, and all that was accepted.")
    say("Nothing is watched until there is a new reference. Go on? [y/N]")
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise ValueError("nothing was reset")
