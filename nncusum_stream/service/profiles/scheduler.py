"""Deciding when the pool is calibrated, and doing it on one worker at a time."""

import logging
import time
from contextlib import suppress

import msgspec

from nncusum_stream.serde.envelope import (
    FORMAT,
    DamagedError,
    UnreadableError,
)
from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import StoppedError
from nncusum_stream.service.profiles.building import VersionBuilder, VersionDraft, draft_from_file
from nncusum_stream.service.profiles.profile_set import ProfileSet
from nncusum_stream.service.settings import Detection
from nncusum_stream.service.unused import on_reference
from nncusum_stream.store.checkpoints import Checkpoints
from nncusum_stream.store.locks import kept
from nncusum_stream.store.profiles import PROMISE, VersionInfo
from nncusum_stream.tabular.layout import Layout

log = logging.getLogger(__name__)

_KEYS_AT_ONCE = 20  # whose profiles are delivered together. By judgement
_UNFINISHED = "some keys' profiles are yet to be made"
_FROM_FILE = "--profile gives it"


class CalibrationScheduler:
    def __init__(self, context: Context, given: ProfileSet | None) -> None:
        """A `given` profile takes the place of the pool."""
        self._context, settings = context, context.settings
        self._settings = settings.model_dump(include={*Detection.model_fields, "stream_by"})
        self._settings["key_field"] = ",".join(settings.key_field) or None
        self._given = given and draft_from_file(context, given, self._settings)
        self._started = context.pool.facts().now
        self._failed: tuple[int, float] = (-1, 0.0)  # at which count of rows, and when
        self._began, self.stopping = 0.0, False

    def step(self) -> None:
        """Calibrate if it is time to. This may block for minutes."""
        if not self._reason() or not (lock := self._context.profiles.lock()).acquire(
            blocking=False
        ):
            return
        with kept(lock), suppress(StoppedError):
            reason, self._began = self._reason(), time.monotonic()  # another may just have finished
            if reason == _UNFINISHED:
                self._resume()
            elif reason and self._given:
                self._publish_given(self._given)
            elif reason:
                self._calibrate(reason)

    def _latest(self) -> VersionInfo | None:
        try:
            return self._context.profiles.latest()
        except DamagedError:
            return None

    def _reason(self) -> str | None:
        context, settings = self._context, self._context.settings
        facts, latest = context.pool.facts(), self._latest()
        is_damaged = latest and context.profiles.is_damaged(latest.version)
        if self._given:
            latest = None if is_damaged else latest
            is_other = latest and latest.digest != self._given.version_info.digest
            return (
                _FROM_FILE if not latest or (is_other and latest.created < self._started) else None
            )
        if latest and latest.promised and latest.format == FORMAT:
            return _UNFINISHED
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
        if latest and latest.is_from_file and latest.created >= self._started:
            return None
        if is_damaged:
            return "a key's profile is damaged"
        if latest and latest.created < self._started and (changed := self._changed_since(latest)):
            return f"the settings changed: {', '.join(changed)}"
        # A new version would undo what detectors have adapted to, so that waits for another reason.
        if latest and latest.format < FORMAT and (latest.promised or not settings.adapt):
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

    def _changed_since(self, version_info: VersionInfo) -> list[str]:
        """A setting that the edition's release lacked was at its default."""
        defaults = {name: field.default for name, field in Detection.model_fields.items()}
        then = {**defaults, **version_info.settings}
        return [name for name, value in self._settings.items() if then.get(name) != value]

    def _calibrate(self, reason: str) -> None:
        """With none in use, a version is published early, and keys are watched once done."""
        context = self._context
        number, token = context.profiles.next_version()
        facts, builder = context.pool.facts(), VersionBuilder(context, self._progress)
        log.info("Calibrating version %d on %d rows: %s", number, facts.rows, reason)
        try:
            version_info, profiles = builder.begin(number, facts, self._settings)
        except ValueError as error:
            advice = "; run `nncusum-stream reset --reference`" * isinstance(error, DamagedError)
            log.error("Calibration failed: %s%s", error, advice)
            context.profiles.set_problem(f"{error}{advice}")
            self._failed = facts.added, facts.now
            return
        if version_info.promised and self._latest():
            keys = [key for key, data in profiles.items() if key and data == PROMISE]
            made = self._own_profiles(builder, version_info, keys)
            version_info = builder.after(version_info, made, len(made))
            profiles = {key: data for key, data in profiles.items() if data}
            profiles |= {key: data for key, data in made.items() if data}
        if self._publish(VersionDraft(version_info, profiles), token):
            self._finish(builder, version_info)

    def _resume(self) -> None:
        if version_info := self._latest():
            (builder := VersionBuilder(self._context, self._progress)).resume(version_info)
            self._finish(builder, version_info)

    def _publish_given(self, given: VersionDraft) -> None:
        number, token = self._context.profiles.next_version()
        now = self._context.pool.facts().now
        version_info = msgspec.structs.replace(given.version_info, version=number, created=now)
        if self._publish(given._replace(version_info=version_info), token):
            self._report(version_info)

    def _publish(self, draft: VersionDraft, token: int) -> bool:
        if not (is_published := self._context.profiles.publish(*draft, token)):
            message = "Version %d is dropped: the pool was reset, or another worker was first"
            log.info(message, draft.version_info.version)
        return is_published

    def _finish(self, builder: VersionBuilder, version_info: VersionInfo) -> None:
        profiles = self._context.profiles
        if version_info.promised:
            log.info(
                "Version %d is in use; %d keys wait for it",
                version_info.version,
                version_info.promised,
            )
            keys = profiles.promised(version_info.version, profiles.keys(version_info.version))
            for first in range(0, len(keys) + 1, _KEYS_AT_ONCE):
                made = self._own_profiles(
                    builder, version_info, keys[first : first + _KEYS_AT_ONCE]
                )
                was, version_info = (
                    version_info,
                    builder.after(version_info, made, len(keys[first:])),
                )
                if not profiles.deliver(was, version_info, made):
                    return
        self._report(version_info)

    def _own_profiles(
        self, builder: VersionBuilder, version_info: VersionInfo, keys: list[str]
    ) -> dict[str, bytes | None]:
        layout = Layout.load(version_info.layout)
        made = ((key, builder.own(layout, key)) for key in keys)
        return {key: profile.to_bytes() if profile else None for key, profile in made}

    def _report(self, version_info: VersionInfo) -> None:
        self._context.health.calibration.observe(seconds := time.monotonic() - self._began)
        kind = "dependent" if version_info.dependent else "independent"
        log.info(
            "Reference version %d is ready after %.1f s: %d %s rows of %d features",
            *(version_info.version, seconds, version_info.rows, kind, version_info.features),
        )
        for warning in version_info.warnings:
            log.warning("Reference: %s", warning)
        self._prune(version_info.version)

    def _progress(self, done: float) -> None:
        if self.stopping:
            raise StoppedError
        if time.monotonic() > self._began + 5:
            message = f"Still calibrating after {time.monotonic() - self._began:.0f} s"
            self._context.health.now_and_then("progress", logging.INFO, message)

    def _prune(self, latest: int) -> None:
        context, settings = self._context, self._context.settings
        topic, in_use = context.cluster.topic(settings.topics["observations"]), set()
        for partition in topic.partitions if topic else ():
            try:
                if head := Checkpoints(context.redis, settings.name, partition).head():
                    in_use.add(head.version)
            except DamagedError:
                continue
            except UnreadableError:  # there is no telling which version it needs
                return
        context.profiles.prune(latest, in_use)
