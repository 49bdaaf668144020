"""Deciding when the pool is calibrated, and doing it on one worker at a time."""

import hashlib
import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from redis import RedisError
from redis.exceptions import RedisClusterException
from redis.lock import Lock

from nncusum_stream.detection.fields.layout import Layout
from nncusum_stream.detection.profile import Profile
from nncusum_stream.detection.storage.envelope import FORMAT, DamagedError, NewerFormatError
from nncusum_stream.formats.reference import merged_warnings
from nncusum_stream.service.context import Context
from nncusum_stream.service.settings import Detection
from nncusum_stream.service.unused import on_reference
from nncusum_stream.store.checkpoints import Checkpoints
from nncusum_stream.store.pool import Entry, Facts
from nncusum_stream.store.profiles import Edition

log = logging.getLogger(__name__)


class _StoppedError(Exception):
    pass


class Calibrations:
    def __init__(self, context: Context) -> None:
        self._context, settings = context, context.settings
        self._settings = settings.model_dump(include={*Detection.model_fields, "stream_by"})
        self._settings["key_field"] = ",".join(settings.key_field) or None
        self._started = context.pool.facts().now
        self._failed: tuple[int, float] = (-1, 0.0)  # at which count of rows, and when
        self._began, self.stopping = 0.0, False

    def step(self) -> None:
        """Calibrate if it is time to. This may block for a minute."""
        if not self._reason():
            return
        lock = self._context.profiles.lock()
        if not lock.acquire(blocking=False):
            return
        with _kept(lock), suppress(_StoppedError):
            if reason := self._reason():  # another worker may just have finished
                self._calibrate(reason)

    def _reason(self) -> str | None:
        context, settings = self._context, self._context.settings
        facts = context.pool.facts()
        try:
            latest = context.profiles.latest()
        except DamagedError:
            latest = None
        if facts.rows < settings.min_reference:
            if latest is None:
                context.health.now_and_then(
                    "waiting",
                    logging.INFO,
                    f"Waiting for reference data: {facts.rows} of {settings.min_reference} rows on"
                    f" {settings.topics['reference']}. Observations wait in Kafka meanwhile"
                    + "".join(f". {line}" for line in on_reference(context.pool.unused())),
                )
            return None
        failed_on, failed_at = self._failed
        if facts.added == failed_on or facts.now < failed_at + min(
            settings.recalibrate_seconds, 10
        ):
            return None
        # Only a worker newer than the profile imposes its settings, or two would take turns.
        if latest and latest.created < self._started and (changed := self._changed_since(latest)):
            return f"the settings changed: {', '.join(changed)}"
        # A new version would undo what detectors have adapted to, so that waits for another reason.
        if latest and latest.format < FORMAT and not settings.adapt:
            return "an earlier release made the profile"
        if facts.quiet < settings.quiet_seconds and facts.rows < settings.pool_size:
            if latest is None:
                message = "Waiting for the reference to go quiet or fill the pool"
                context.health.now_and_then("settling", logging.INFO, message)
            return None
        if latest is None:
            return "there is no profile yet"
        due = facts.now >= latest.created + settings.recalibrate_seconds
        return "more reference data has come" if due and facts.added != latest.added else None

    def _changed_since(self, edition: Edition) -> list[str]:
        """A setting that the edition's release lacked was at its default."""
        defaults = {name: field.default for name, field in Detection.model_fields.items()}
        then = {**defaults, **edition.settings}
        return [name for name, value in self._settings.items() if then.get(name) != value]

    def _calibrate(self, reason: str) -> None:
        context = self._context
        number, token = context.profiles.next_version()
        facts, self._began = context.pool.facts(), time.monotonic()
        log.info("Calibrating version %d on %d rows: %s", number, facts.rows, reason)
        try:
            edition, profiles = self._fit(number, facts)
        except ValueError as error:
            advice = "; run `nncusum-stream reset --reference`" * isinstance(error, DamagedError)
            log.error("Calibration failed: %s%s", error, advice)
            context.profiles.set_problem(f"{error}{advice}")
            self._failed = facts.added, facts.now
            return
        if not context.profiles.publish(edition, profiles, token):
            log.info(
                "Version %d is dropped: the pool was reset, or another worker was first", number
            )
            return
        context.health.calibration.observe(seconds := time.monotonic() - self._began)
        kind = "dependent" if edition.dependent else "independent"
        log.info(
            "Reference version %d is ready after %.1f s: %d %s rows of %d features",
            *(number, seconds, edition.rows, kind, edition.features),
        )
        for warning in edition.warnings:
            log.warning("Reference: %s", warning)
        self._prune(number)

    def _fit(self, number: int, facts: Facts) -> tuple[Edition, dict[str | None, bytes]]:
        context, calibrator = self._context, self._context.calibrator
        stretches = context.pool.entries()
        rows = [[entry.row for entry in stretch] for stretch in stretches]
        record_keys = [entry.record_key for stretch in stretches[:1] for entry in stretch]
        layout, notes = calibrator.layout(rows, facts.literal, record_keys)
        keys = context.pool.keys() if context.settings.keyed else []
        shared = self._profile(layout, stretches, notes, is_one_source=not keys)
        profiles: dict[str | None, bytes] = {None: shared.to_bytes()}
        warnings: dict[str, Sequence[str]] = {}
        for key in keys:
            own = context.pool.entries(key)
            if sum(map(len, own)) >= context.settings.min_reference:
                try:
                    profile = self._profile(layout, own)
                except ValueError as error:
                    warnings[key] = [f"it uses the shared profile: {error}"]
                else:
                    profiles[key] = profile.to_bytes()
                    warnings[key] = profile.warnings
        edition = Edition(
            version=number,
            digest=hashlib.sha256(b"".join(profiles.values())).hexdigest()[:16],
            created=context.pool.facts().now,
            added=facts.added,
            settings=self._settings,
            layout=layout.stored(),
            rows=shared.rows,
            features=len(shared.names),
            dependent=shared.dependent,
            keys=len(profiles) - 1,
            warnings=merged_warnings(notes, shared, warnings),
            format=FORMAT,
        )
        return edition, profiles

    def _profile(
        self,
        layout: Layout,
        stretches: list[list[Entry]],
        notes: Sequence[str] = (),
        is_one_source: bool = True,
    ) -> Profile:
        rows = [[entry.row for entry in stretch] for stretch in stretches]
        timestamps = [[entry.timestamp for entry in stretch] for stretch in stretches]
        return self._context.calibrator.profile(
            layout, rows, notes, self._progress, timestamps, is_one_source
        )

    def _progress(self, done: float) -> None:
        if self.stopping:
            raise _StoppedError
        if time.monotonic() > self._began + 5:
            self._context.health.now_and_then("progress", logging.INFO, f"Calibrating: {done:.0%}")

    def _prune(self, latest: int) -> None:
        context, settings = self._context, self._context.settings
        topic, in_use = context.cluster.topic(settings.topics["observations"]), set()
        for partition in topic.partitions if topic else ():
            try:
                if head := Checkpoints(context.redis, settings.name, partition).head():
                    in_use.add(head.version)
            except DamagedError:
                continue
            except NewerFormatError:  # there is no telling which version it needs
                return
        context.profiles.prune(latest, in_use)


@contextmanager
def _kept(lock: Lock) -> Iterator[None]:
    """Renew the lock while the work goes on. Losing it only wastes work: publishing is checked."""
    done = threading.Event()

    def renew() -> None:
        while not done.wait(1):
            with suppress(RedisError, RedisClusterException):
                lock.reacquire()

    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        with suppress(RedisError, RedisClusterException):
            lock.release()
