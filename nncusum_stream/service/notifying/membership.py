"""A relay joins its consumer group in a way that avoids two weaknesses of kafka-python."""

import time
from collections.abc import Callable
from typing import Any

from kafka import ConsumerRebalanceListener, TopicPartition

from nncusum_stream.service.errors import ServiceError

SESSION_SECONDS = 10  # without a heartbeat, before a member is dropped. By judgement
_MAX_JOIN_SECONDS = 3 * SESSION_SECONDS  # a join may wait a session for a dead member, and repeat


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    """A Membership reports each rebalance, and notices one that never finishes."""

    def __init__(self, on_rebalance: Callable[[], None]) -> None:
        self._on_rebalance = on_rebalance
        self._joining_since: float | None = None

    def subscribe(self, consumer: Any, topic: str) -> None:
        """Subscribe after fetching metadata, or the leader may assign nothing and rejoin."""
        consumer.end_offsets([TopicPartition(topic, 0)])
        consumer.subscribe([topic], listener=self)

    def on_partitions_revoked(self, revoked: Any) -> None:
        self._joining_since = time.monotonic()
        self._on_rebalance()

    def on_partitions_assigned(self, assigned: Any) -> None:
        self._joining_since = None
        self._on_rebalance()

    def check(self) -> None:
        """Raise `ServiceError` if the consumer must be replaced.

        kafka-python never completes a rejoin that follows new partitions and outlasts a poll.
        """
        if self._joining_since and time.monotonic() > self._joining_since + _MAX_JOIN_SECONDS:
            raise ServiceError("the consumer group has not finished its rebalance")
