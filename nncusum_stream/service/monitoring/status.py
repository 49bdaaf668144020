"""Read the status of a whole pipeline from Redis and Kafka. No worker needs to be running."""

from collections import Counter
from typing import Any, NamedTuple

import msgspec
from redis import Redis

from nncusum_stream.serde.envelope import DamagedError, StorageError, UnreadableError
from nncusum_stream.service.clients.cluster import Cluster
from nncusum_stream.service.clients.stores import redis_errors
from nncusum_stream.service.settings import Client
from nncusum_stream.service.unused import describe_unused, describe_unused_reference
from nncusum_stream.store.checkpoint_records import (
    HELD_BACK,
    LEARNING_FIRST,
    PartitionCheckpoint,
    StreamSummary,
    UnusedInput,
)
from nncusum_stream.store.checkpoints import CheckpointStore
from nncusum_stream.store.pool import Pool
from nncusum_stream.store.profiles import ProfileStore
from nncusum_stream.store.workers import WorkerRegistry

_MAX_ALARMS = 50  # bounds the size of the status
_STATES_BY_URGENCY = (
    HELD_BACK,
    "changed",
    "silent",
    "waiting for reference",
    "calibrating",
    "learning",
    "watching",
    "unwatched",
)


class _StoredPartition(NamedTuple):
    """A _StoredPartition holds as much of one partition's state as could be read."""

    checkpoint: PartitionCheckpoint | None
    summaries: dict[str, StreamSummary]  # by key
    held: dict[str, str]  # by key, why a stream is held back
    notices: list[str]


def read_status(settings: Client, redis: Redis, cluster: Cluster) -> dict[str, Any]:
    """Return the JSON of `status`, as of the last checkpoints. The most urgent stream is first."""
    topic = settings.topics["observations"]
    metadata = cluster.topic(topic)
    ends = cluster.end_offsets(topic, metadata.partitions) if metadata else {}
    status: dict[str, Any] = {"name": settings.name, "topics": settings.topics}
    status.update(partitions=[], streams=[], alarms=[], dead_letters={})
    dead_letters: Counter[str] = Counter()
    unused = UnusedInput()
    with redis_errors(settings):
        status["reference"] = _reference(settings, redis)
        status["workers"] = list(
            map(msgspec.structs.asdict, WorkerRegistry(redis, settings.name).alive())
        )
        for number, end in sorted(ends.items()):
            stored = _read_partition(CheckpointStore(redis, settings.name, number))
            _add_partition(status, stored, number, end)
            if stored.checkpoint:
                status["alarms"] += stored.checkpoint.recent_alarms
                dead_letters.update(stored.checkpoint.dead_letters)
                unused.add(stored.checkpoint.unused)
    status["dead_letters"] = dict(dead_letters)
    status["unused"] = msgspec.structs.asdict(unused)
    unreadable = {text for worker in status["workers"] for text in worker["unreadable"]}
    status["notes"] = describe_unused(unused) + [
        f"A worker holds back: {t}" for t in sorted(unreadable)
    ]
    status["streams"].sort(key=_urgency)
    status["alarms"].sort(
        key=lambda alarm: (alarm["timestamp"] or 0, alarm["offset"]), reverse=True
    )
    del status["alarms"][_MAX_ALARMS:]
    return status


def _urgency(stream: dict[str, Any]) -> tuple[int, float, str, int]:
    rank = _STATES_BY_URGENCY.index(stream["state"])
    return rank, -(stream["severity"] or 0), stream["key"] or "", stream["partition"]


def _reference(settings: Client, redis: Redis) -> dict[str, Any]:
    """Describe the pool of reference rows, and the latest version calibrated from it."""
    pool = Pool(redis, settings.name)
    profiles = ProfileStore(redis, pool)
    calibrating = profiles.lock().locked()
    problem = profiles.problem()
    try:
        latest = profiles.latest()
    except StorageError as error:
        latest, problem = None, str(error)
    version_info = msgspec.structs.asdict(latest) if latest else {}
    unused = pool.unused_counts()
    return {
        "state": "calibrating" if calibrating else "ready" if latest else "waiting for reference",
        "pool_rows": pool.info().rows,
        "problem": problem,
        "unused": unused,
        "notes": describe_unused_reference(unused),
        **{
            name: version_info.get(name)
            for name in ("version", "rows", "features", "dependent", "keys")
        },
        **{name: version_info.get("settings", {}).get(name) for name in ("method", "arl")},
        "warnings": version_info.get("warnings", []),
    }


def _read_partition(store: CheckpointStore) -> _StoredPartition:
    held: dict[str, str] = {}
    summaries = store.summaries(held)
    try:
        checkpoint = store.load_checkpoint()
    except DamagedError as error:
        return _StoredPartition(None, {}, held, [str(error)])
    except UnreadableError as error:
        held = dict.fromkeys(summaries or held or [""], str(error))
        return _StoredPartition(None, summaries, held, [str(error)])
    if not checkpoint:
        return _StoredPartition(None, summaries, held, [])
    held |= {key: hold.reason for key, hold in checkpoint.held.items() if hold.reason}
    return _StoredPartition(checkpoint, summaries, held, checkpoint.notices)


def _add_partition(status: dict[str, Any], stored: _StoredPartition, number: int, end: int) -> None:
    """Add a partition and its streams to the status. `end` is its end offset in Kafka."""
    checkpoint = stored.checkpoint
    offset = checkpoint.offset if checkpoint else 0
    lag = max(end - offset, 0)
    status["partitions"].append(
        {
            "partition": number,
            "offset": offset,
            "lag": lag,
            "reference_version": (checkpoint and checkpoint.version) or None,
            "notices": stored.notices,
        }
    )
    learning = checkpoint is not None and checkpoint.streams_by.endswith(LEARNING_FIRST)
    summaries = dict.fromkeys(stored.held, StreamSummary()) | stored.summaries
    for key, summary in (summaries or {"": StreamSummary(learning=learning)}).items():
        status["streams"].append(
            {
                "partition": number,
                "key": key or None,
                "state": HELD_BACK if key in stored.held else _state(status, summary, learning),
                "observations": summary.count,
                "lag": lag,
                "statistic": summary.peak_ratios,
                "last_seen": summary.last_seen,
                "severity": summary.open_change and summary.open_change.severity,
                "alarm": summary.open_change and summary.open_change.index,
                "held_because": stored.held.get(key),
            }
        )


def _state(status: dict[str, Any], summary: StreamSummary, learning: bool) -> str:
    """Return a stream's state. One that is `learning` its own reference needs no shared one."""
    if not (learning or status["reference"]["version"]):
        return str(status["reference"]["state"])
    if summary.state == "watching" and not status["workers"]:
        return "unwatched"
    return summary.state
