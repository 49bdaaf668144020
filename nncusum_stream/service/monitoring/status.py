"""The state of a whole pipeline, read from Redis and Kafka. It needs no worker."""

from typing import Any

import msgspec
from redis import Redis

from nncusum_stream.serde.envelope import (
    DamagedError,
    StorageError,
    UnreadableError,
)
from nncusum_stream.service.clients.cluster import Cluster
from nncusum_stream.service.clients.stores import redis_errors
from nncusum_stream.service.settings import Client
from nncusum_stream.service.unused import on_reference, on_unused
from nncusum_stream.store.checkpoint_records import (
    HELD_BACK,
    LEARNING_FIRST,
    PartitionCheckpoint,
    StreamSummary,
    UnusedInput,
)
from nncusum_stream.store.checkpoints import Checkpoints
from nncusum_stream.store.pool import Pool
from nncusum_stream.store.profiles import ProfileStore
from nncusum_stream.store.workers import Workers

_ORDER = (
    HELD_BACK,
    "changed",
    "silent",
    "waiting for reference",
    "calibrating",
    "learning",
    "watching",
    "unwatched",
)


def read_status(settings: Client, redis: Redis, cluster: Cluster) -> dict[str, Any]:
    """As of each partition's last checkpoint. The most severely changed streams come first."""
    topic = settings.topics["observations"]
    found = cluster.topic(topic)
    ends = cluster.end_offsets(topic, found.partitions) if found else {}
    status: dict[str, Any] = {"name": settings.name, "topics": settings.topics}
    status.update(partitions=[], streams=[], alarms=[], dead_letters={})
    with redis_errors(settings):
        status["reference"] = _reference(settings, redis)
        status["workers"] = list(map(msgspec.structs.asdict, Workers(redis, settings.name).alive()))
        unused = UnusedInput()
        for number, end in sorted(ends.items()):
            if head := _add_partition(
                status, Checkpoints(redis, settings.name, number), number, end
            ):
                unused.add(head.unused)
    status["unused"] = msgspec.structs.asdict(unused)
    unreadable = {text for worker in status["workers"] for text in worker["unreadable"]}
    status["notes"] = on_unused(unused) + [f"A worker holds back: {t}" for t in sorted(unreadable)]
    status["streams"].sort(key=_urgency)
    status["alarms"].sort(
        key=lambda alarm: (alarm["timestamp"] or 0, alarm["offset"]), reverse=True
    )
    del status["alarms"][50:]
    return status


def _urgency(stream: dict[str, Any]) -> tuple[int, float, str, int]:
    place = _ORDER.index(stream["state"])
    return place, -(stream["severity"] or 0), stream["key"] or "", stream["partition"]


def _reference(settings: Client, redis: Redis) -> dict[str, Any]:
    pool = Pool(redis, settings.name)
    profiles = ProfileStore(redis, pool)
    calibrating, problem = profiles.lock().locked(), profiles.problem()
    try:
        latest = profiles.latest()
    except StorageError as error:
        latest, problem = None, str(error)
    about = msgspec.structs.asdict(latest) if latest else {}
    return {
        "state": "calibrating" if calibrating else "ready" if latest else "waiting for reference",
        "pool_rows": pool.facts().rows,
        "problem": problem,
        "unused": (unused := pool.unused()),
        "notes": on_reference(unused),
        **{name: about.get(name) for name in ("version", "rows", "features", "dependent", "keys")},
        **{name: about.get("settings", {}).get(name) for name in ("method", "arl")},
        "warnings": about.get("warnings", []),
    }


def _add_partition(
    status: dict[str, Any], store: Checkpoints, number: int, end: int
) -> PartitionCheckpoint | None:
    head, notices = None, []
    reasons: dict[str, str] = {}  # for which streams are held back
    summaries = store.summaries(reasons)
    try:
        head = store.head()
    except DamagedError as error:
        summaries, notices = {}, [str(error)]
    except UnreadableError as error:
        reasons, notices = dict.fromkeys(summaries or [*reasons] or [""], str(error)), [str(error)]
    if head:
        reasons |= {key: held.reason for key, held in head.held.items() if held.reason}
    summaries = dict.fromkeys(reasons, StreamSummary()) | summaries
    offset = head.offset if head else 0
    lag = max(end - offset, 0)
    status["partitions"].append(
        {
            "partition": number,
            "offset": offset,
            "lag": lag,
            "reference_version": (head and head.version) or None,
            "notices": head.notices if head else notices,
        }
    )
    learning = head is not None and head.streams_by.endswith(LEARNING_FIRST)
    waiting = None if learning or status["reference"]["version"] else status["reference"]["state"]
    for key, summary in (summaries or {"": StreamSummary(learning=learning)}).items():
        state = HELD_BACK if key in reasons else waiting or summary.state
        status["streams"].append(
            {
                "partition": number,
                "key": key or None,
                "state": "unwatched" if state == "watching" and not status["workers"] else state,
                "observations": summary.count,
                "lag": lag,
                "statistic": summary.heights,
                "last_seen": summary.last_seen,
                "severity": summary.standing and summary.standing.severity,
                "alarm": summary.standing and summary.standing.index,
                "held_because": reasons.get(key),
            }
        )
    if head:
        status["alarms"] += head.alarms
        for cause, count in head.dead_letters.items():
            status["dead_letters"][cause] = status["dead_letters"].get(cause, 0) + count
    return head
