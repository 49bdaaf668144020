"""Checking a stored offset against what Kafka still holds."""

from collections.abc import Callable

from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import RefusedError


def current_log(context: Context, topic: str) -> str:
    if (found := context.cluster.topic(topic)) is None:
        raise RefusedError(f"the topic {topic} does not exist")
    return found.log


def after_retention(
    context: Context, topic: str, partition: int, offset: int, notice: Callable[[str], None]
) -> int:
    """The offset to go on from, which is later than `offset` if Kafka has deleted records."""
    first = context.cluster.first_offset(topic, partition)
    if first > offset:
        notice(f"Kafka deleted offsets {offset} to {first - 1} before they were read")
        context.health.lost.inc(first - offset)
    return max(first, offset)
