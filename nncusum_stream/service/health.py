"""What a worker says of itself: troubles in the log without a flood, and metrics."""

import logging
import time
from collections import Counter as Tally

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from nncusum_stream.formats.outgoing import OutgoingRecord, letter_facts
from nncusum_stream.serde.envelope import UnreadableError
from nncusum_stream.service.errors import RefusedError, ServiceError

log = logging.getLogger(__name__)

CAUSES = ("syntax", "shape", "value", "limit", "key", "schema", "features")


class Health:
    def __init__(self) -> None:
        self.troubles: dict[str, str] = {}
        """By what is at fault. While there are any, the worker is not ready."""
        self.mendable: set[str] = set()
        """Those of them that new connections might mend."""
        self.stuck: list[str] = []
        """Why it should be restarted, if it should."""
        self.busy_since: dict[str, float] = {}
        """By agent, when it began the step that it is on."""
        self.joined = False
        self._unreadable: set[str] = set()
        self._said: dict[str, float] = {}
        self._unsaid: Tally[str] = Tally()

        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(name, text, labels, "nncusum", registry=registry)

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(name, text, labels, "nncusum", registry=registry)

        def seconds(name: str, text: str, *buckets: float) -> Histogram:
            return Histogram(name, text, (), "nncusum", registry=registry, buckets=buckets)

        self.observations = counter("observations", "Observations read by detectors")
        self.reference_rows = counter("reference_rows", "Rows added to the pool")
        self.lost = counter("lost_offsets", "Offsets that Kafka deleted before they were read")
        self._events = counter("events", "Events published", "kind")
        self._dead_letters = counter("dead_letters", "Dead letters published", "cause")
        self.lag = gauge("lag_records", "Records not yet read", "partition")
        self.streams = gauge("streams", "This worker's streams", "state")
        self.last_seen = gauge(
            "last_seen_timestamp_seconds", "Of the partition's latest record", "partition"
        )
        self.quietest = gauge(
            "quietest_stream_timestamp_seconds", "Of the stream seen longest ago", "partition"
        )
        self.held = gauge(
            "held_stream", "1 for a stream whose state cannot be loaded", "partition", "key"
        )
        self.loaded = gauge("loaded_detectors", "Detectors in memory")
        self.version = gauge("reference_version", "The latest reference version; 0 if none")
        self.checkpoint = seconds(
            "checkpoint_seconds", "Time to save", 0.002, 0.01, 0.05, 0.25, 1, 5
        )
        self.calibration = seconds("calibration_seconds", "Time to calibrate", 1, 5, 20, 60, 300)
        gauge("troubles", "Faults that hold this worker back").set_function(
            lambda: len(self.troubles)
        )
        for kind in ("change", "recovery"):
            self._events.labels(kind)
        for cause in CAUSES:
            self._dead_letters.labels(cause)

    def now_and_then(self, subject: str, level: int, message: str, seconds: float = 30) -> bool:
        """Log, unless this subject was logged in the last `seconds`."""
        if time.monotonic() < self._said.get(subject, -seconds) + seconds:
            return False
        self._said[subject] = time.monotonic()
        log.log(level, "%s", message)
        return True

    @property
    def is_publishing_held(self) -> bool:
        return "alarms" in self.troubles or "dead-letters" in self.troubles

    @property
    def unreadable(self) -> list[str]:
        """Those of its troubles that are stored values which it cannot load."""
        return sorted(self._unreadable.intersection(list(self.troubles.values())))

    def still_busy(self, agent: str) -> None:
        """Before work that is slow, and no stall."""
        if agent in self.busy_since:
            self.busy_since[agent] = time.monotonic()

    def fault(self, subject: str, error: Exception) -> None:
        is_mendable = isinstance(error, ServiceError) and not isinstance(error, RefusedError)
        if isinstance(error, UnreadableError):
            self._unreadable.add(str(error))
        self.trouble(subject, str(error), is_mendable)

    def forget(self, subject: str) -> str | None:
        self.mendable.discard(subject)
        return self.troubles.pop(subject, None)

    def trouble(self, subject: str, message: str, is_mendable: bool) -> None:
        self.troubles[subject] = message
        (self.mendable.add if is_mendable else self.mendable.discard)(subject)
        text = f"Holding back, and will try again: {message}"
        # An outage is repeated in the log. A value that cannot be loaded is named once.
        if message not in self._unreadable or message not in self._said:
            self.now_and_then(message, logging.ERROR, text)

    def resolved(self, subject: str) -> None:
        if (message := self.forget(subject)) and message not in self.troubles.values():
            log.info("Resumed after: %s", message)
            self._said.pop(message, None)

    def event(self, kind: str) -> None:
        self._events.labels(kind).inc()

    def dead_letter(self, letter: OutgoingRecord) -> None:
        self._dead_letters.labels(letter.cause).inc()
        about = letter_facts(letter.headers)
        more = self._unsaid[letter.cause]
        message = "Dead letter from {topic} partition {partition} offset {offset}: {error}"
        message = message.format(**about) + f" (and {more:,} more of its kind)" * bool(more)
        said = self.now_and_then(letter.cause, logging.WARNING, message)
        self._unsaid[letter.cause] = 0 if said else more + 1
