"""The reference versions that this worker has loaded."""

import logging
from functools import lru_cache

from nncusum_stream.detection.fields.layout import Layout
from nncusum_stream.detection.profile import Profile
from nncusum_stream.detection.storage.envelope import DamagedError
from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import RefusedError
from nncusum_stream.store.profiles import Edition

log = logging.getLogger(__name__)


class _OtherNetworkError(RefusedError):
    pass


class Version:
    def __init__(self, context: Context, edition: Edition) -> None:
        """Raises `DamagedError` if its shared profile is damaged or gone."""
        self._context, self.edition = context, edition
        self.layout = Layout.load(edition.layout)
        if edition.settings["network"] != context.settings.network:
            raise _OtherNetworkError(f"version {edition.version} was made with another --network")
        if (shared := self._load(None)) is None:
            raise DamagedError(f"reference version {edition.version} is missing from Redis")
        self._shared = shared
        self._own = lru_cache(1000)(self._load)

    def profile(self, key: str) -> Profile:
        """The key's own, if it had enough reference rows, or else the shared one."""
        try:
            return (self._own(key) if self.edition.keys else None) or self._shared
        except DamagedError as error:
            log.error("Key %s falls back on the shared profile: %s", key, error)
            return self._shared

    def _load(self, key: str | None) -> Profile | None:
        data = self._context.profiles.profile(self.edition.version, key)
        network = self._context.calibrator.recipe.network
        return None if data is None else Profile.from_bytes(data, network=network)


class Versions:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.latest: Version | None = None
        self.left_at: dict[tuple[int, str, int, str], int] = {}
        """The offset at which this worker took a partition on from a version.

        By the partition, its log, its incarnation and that version's digest. Redis has it too, but
        a replica that takes over may not.
        """

    def refresh(self) -> None:
        context = self._context
        try:
            edition = context.profiles.latest()
            if edition is None:
                self.latest = None
            elif self.latest is None or self.latest.edition != edition:
                self.latest = Version(context, edition)
        except _OtherNetworkError:
            self.latest = None
            raise
        except DamagedError as error:
            self.latest = None
            log.error("Calibrating the pool again: %s", error)
            context.profiles.withdraw()
        context.health.version.set(self.latest.edition.version if self.latest else 0)

    def find(self, number: int, digest: str) -> Version | None:
        """The version that a checkpoint names, if it can still be had."""
        latest = self.latest
        if latest and (latest.edition.version, latest.edition.digest) == (number, digest):
            return latest
        try:
            edition = self._context.profiles.edition(number)
            return Version(self._context, edition) if edition and edition.digest == digest else None
        except (DamagedError, _OtherNetworkError):
            return None
