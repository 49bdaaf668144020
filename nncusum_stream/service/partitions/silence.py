"""Telling a stream that has stopped sending from a worker that is behind, or was down.

A stream is silent if its last record was read long before the horizon: the latest moment at which
Kafka had nothing that has not been read since. No record's timestamp is trusted.
"""

import time
from collections import deque
from collections.abc import Mapping

from nncusum_stream.store.checkpoint_records import StreamSummary

# By judgement.
_LONGEST_GRACE = 60  # seconds for producers to come back, after Kafka may have been away
_BLIND = 10  # seconds between two sights of the end
_MOST_SIGHTS = 1000


class Watermark:
    """Of one owned partition. Times are in seconds since 1970."""

    def __init__(self) -> None:
        self._sights: deque[tuple[float, int]] = deque(maxlen=_MOST_SIGHTS)
        self._watching_since = self._last_sight = time.time()
        self._reached = 0.0

    def saw_end(self, asked_at: float, end: int) -> None:
        if time.time() > self._last_sight + _BLIND:
            self._watching_since = time.time()
        self._last_sight = time.time()
        self._sights.append((asked_at, end))

    def has_read(self, offset: int) -> None:
        """All before it."""
        while self._sights and self._sights[0][1] <= offset:
            self._reached, _ = self._sights.popleft()

    def newly_silent(self, summaries: Mapping[str, StreamSummary], seconds: float) -> list[str]:
        if self._reached - self._watching_since <= min(seconds, _LONGEST_GRACE):
            return []
        oldest = self._reached - seconds
        return [
            key
            for key, summary in summaries.items()
            if (summary.heard or self._watching_since) < oldest and not summary.silent
        ]
