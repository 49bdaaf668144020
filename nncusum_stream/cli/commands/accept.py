"""The `accept` command asks the workers to treat a state or a period as normal.

It queues a request in Redis, waits for a worker's reply, and then for the partitions to apply it.
"""

import time
import uuid
from collections.abc import Callable, Collection
from contextlib import closing

import msgspec
from redis import Redis

from nncusum_stream.cli.arguments import Accept
from nncusum_stream.cli.terminal import progress_bar, say
from nncusum_stream.service.clients.cluster import Cluster
from nncusum_stream.service.clients.stores import connect_redis, redis_errors
from nncusum_stream.store.checkpoints import CheckpointStore
from nncusum_stream.store.requests import Request, RequestQueue
from nncusum_stream.store.workers import WorkerRegistry

_APPLY_SECONDS = 15  # how long to wait for every partition to apply it. By judgement


def run(settings: Accept) -> None:
    request = _request(settings)
    redis = connect_redis(settings)
    requests = RequestQueue(redis, settings.name)
    workers = WorkerRegistry(redis, settings.name)
    with redis_errors(settings):
        if request.undo and _withdraw(requests):
            say("Took back the last request, which had not been carried out yet.")
            return
        stores = _checkpoints(settings, redis)
        ends = {number: store.published_end_offset() for number, store in stores.items()}
        requests.add(msgspec.structs.replace(request, end_offsets=ends))
        _wait(lambda: bool(requests.reply(request) or not workers.alive()))
        if (reply := requests.reply(request)) is None:
            say(f"No worker of {settings.name} is running. The next to start will do this.")
            return
        if reply.is_refusal:
            raise ValueError(reply.text)
        _wait_for_partitions(stores.values(), reply.ledger_length)
    say(reply.text)


def _request(settings: Accept) -> Request:
    names_a_stream = settings.key is not None or settings.partition is not None
    has_period = settings.since is not None or settings.until is not None
    if settings.undo == (names_a_stream or has_period):
        raise ValueError("give --key KEY, --partition N or --since TIME; or else --undo alone")
    now = time.time_ns()
    period = None
    if has_period:
        if settings.since is None:
            raise ValueError("--until needs --since")
        period = settings.since, now // 10**6 if settings.until is None else settings.until
        if period[0] >= period[1]:
            raise ValueError("--since must be before --until, which is now by default")
    request_id = f"{now:016x}{uuid.uuid4().hex[:8]}"  # these sort by time
    return Request(request_id, settings.undo, settings.key, settings.partition, period)


def _withdraw(requests: RequestQueue) -> bool:
    """Remove the last pending request, and return whether there was one."""
    with requests.lock():  # so that no worker is handling it
        if waiting := [request for request in requests.pending() if not request.undo]:
            requests.remove(waiting[-1])
    return bool(waiting)


def _checkpoints(settings: Accept, redis: Redis) -> dict[int, CheckpointStore]:
    with closing(Cluster(settings)) as cluster:
        topic = cluster.topic(settings.topics["observations"])
    return {
        n: CheckpointStore(redis, settings.name, n) for n in (topic.partitions if topic else ())
    }


def _wait_for_partitions(stores: Collection[CheckpointStore], entries: int) -> None:
    """Wait until each partition has applied this many ledger entries and emptied its outbox."""
    deadline = time.monotonic() + _APPLY_SECONDS

    def is_applied() -> bool:
        heads = (store.load_checkpoint() for store in stores)
        return all(
            not head or (head.ledger_length >= entries and not head.outbox) for head in heads
        )

    _wait(lambda: is_applied() or time.monotonic() > deadline)


def _wait(is_done: Callable[[], bool]) -> None:
    with progress_bar("Waiting for the workers", indeterminate=True):
        while not is_done():
            time.sleep(0.2)
