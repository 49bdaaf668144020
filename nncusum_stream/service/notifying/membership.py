"""Being a member of a consumer group, around two weaknesses of kafka-python's way of joining."""

import time
from collections.abc import Callable
from typing import Any

from kafka import ConsumerRebalanceListener, TopicPartition

from nncusum_stream.service.errors import ServiceError

SESSION = 10
"""Seconds without a heartbeat before a member is dropped. By judgement."""

_LONGEST_JOIN = 3 * SESSION
"""Derived: a join may wait one session for a dead member, and be repeated."""


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, on_rebalance: Callable[[], None]) -> None:
        self._on_rebalance = on_rebalance
        self._joining_since: float | None = None

    def subscribe(self, consumer: Any, topic: str) -> None:
        """Look the topic up first, or the group's leader may assign nothing and have to rejoin."""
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

        When a topic's partitions change, and the rejoin outlasts a poll, it is never completed.
        """
        if self._joining_since and time.monotonic() > self._joining_since + _LONGEST_JOIN:
            raise ServiceError("the consumer group has not finished its rebalance")
