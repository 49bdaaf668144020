"""Checking a stored position against what Kafka still holds."""

from collections.abc import Callable

from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import RefusedError


def current_topic_id(context: Context, name: str) -> str:
    """Return the id that tells the topic from an earlier one of the same name."""
    if (topic := context.cluster.topic(name)) is None:
        raise RefusedError(f"the topic {name} does not exist")
    return topic.topic_id


def skip_deleted(
    context: Context, topic: str, partition: int, offset: int, warn: Callable[[str], None]
) -> int:
    """Return `offset`, or warn and return a later one if retention has deleted that record."""
    first = context.cluster.first_offset(topic, partition)
    if first > offset:
        warn(f"Kafka deleted offsets {offset} to {first - 1} before they were read")
        context.health.lost.inc(first - offset)
    return max(first, offset)
