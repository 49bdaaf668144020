"""The reference versions that this worker has loaded, and what has been accepted besides."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

from nncusum_stream.detection.fields.layout import Layout
from nncusum_stream.detection.profile import Profile
from nncusum_stream.detection.storage.codec import reading
from nncusum_stream.detection.storage.envelope import DamagedError, UnreadableError
from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import RefusedError
from nncusum_stream.store.accepted import Ledger
from nncusum_stream.store.profiles import PROMISE, Edition

log = logging.getLogger(__name__)


class _OtherNetworkError(RefusedError):
    pass


class Loaded(NamedTuple):
    profile: Profile
    size: int  # as stored, if it is the key's own


class Version:
    def __init__(self, context: Context, edition: Edition) -> None:
        """Raises `DamagedError` if its shared profile is damaged or gone."""
        self._context, self.edition = context, edition
        with reading("profile"):
            self.layout = Layout.load(edition.layout)
        if edition.settings["network"] != context.settings.network:
            raise _OtherNetworkError(f"version {edition.version} was made with another --network")
        if (shared := self._load(self._stored(None))) is None:
            raise DamagedError(f"reference version {edition.version} is missing from Redis")
        self.shared = shared.profile

    def has_own(self, key: str) -> bool:
        """Whether the key had enough reference rows for a profile."""
        return bool(self.edition.keys) and self._context.profiles.has(self.edition.version, key)

    def profile(self, key: str) -> Loaded | None:
        """The key's own, or else the shared one. None while its own is yet to be calibrated.

        Raises `UnreadableError`. If its own is damaged, that asks for a new version.
        """
        data = self._stored(key) if self.edition.keys else None
        if data == PROMISE:
            return None
        try:
            return self._load(data) or Loaded(self.shared, 0)
        except DamagedError as error:
            self._context.profiles.report_damage(self.edition.version)
            raise UnreadableError(f"it waits for its profile to be made again: {error}") from None

    def calibrated(self, keys: Sequence[str]) -> list[str]:
        """Those of the keys that need not wait."""
        promised = set(self._context.profiles.promised(self.edition.version, keys))
        return [key for key in keys if key not in promised]

    def is_of(self, edition: Edition) -> bool:
        return (self.edition.version, self.edition.digest) == (edition.version, edition.digest)

    def _stored(self, key: str | None) -> bytes | None:
        return self._context.profiles.profile(self.edition.version, key)

    def _load(self, data: bytes | None) -> Loaded | None:
        network = self._context.calibrator.recipe.network
        return Loaded(Profile.from_bytes(data, network=network), len(data)) if data else None


class Versions:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.latest: Version | None = None
        self.ledger = Ledger()
        self.left_at: dict[tuple[int, str, int, str], int] = {}
        """The offset at which this worker took a partition on from a version.

        By the partition, its log, its incarnation and that version's digest. Redis has it too, but
        a replica that takes over may not.
        """

    def refresh(self) -> None:
        context = self._context
        self.current_ledger()
        try:
            edition = context.profiles.latest()
            if edition is None:
                self.latest = None
            elif self.latest is None or not self.latest.is_of(edition):
                self.latest = Version(context, edition)
        except (_OtherNetworkError, UnreadableError):
            self.latest = None
            raise
        except DamagedError as error:
            self.latest = None
            log.error("Calibrating the pool again: %s", error)
            context.profiles.withdraw()
        context.health.version.set(self.latest.edition.version if self.latest else 0)

    def current_ledger(self) -> Ledger:
        self.ledger = ledger = self.ledger.refreshed(self._context.accepted)
        return ledger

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
