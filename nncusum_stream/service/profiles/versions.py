"""The reference versions that this worker has loaded, and what has been accepted besides."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

from nncusum_stream.detection.api.profile import Profile
from nncusum_stream.serde.codec import reading
from nncusum_stream.serde.envelope import DamagedError, UnreadableError
from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import RefusedError
from nncusum_stream.store.accepted import Ledger
from nncusum_stream.store.profiles import PROMISE, VersionInfo
from nncusum_stream.tabular.layout import Layout

log = logging.getLogger(__name__)


class _OtherNetworkError(RefusedError):
    pass


class LoadedProfile(NamedTuple):
    profile: Profile
    size: int  # as stored, if it is the key's own


class Version:
    def __init__(self, context: Context, version_info: VersionInfo) -> None:
        """Raises `DamagedError` if its shared profile is damaged or gone."""
        self._context, self.version_info = context, version_info
        with reading("profile"):
            self.layout = Layout.load(version_info.layout)
        if version_info.settings["network"] != context.settings.network:
            raise _OtherNetworkError(
                f"version {version_info.version} was made with another --network"
            )
        if (shared := self._load(self._stored(None))) is None:
            raise DamagedError(f"reference version {version_info.version} is missing from Redis")
        self.shared = shared.profile

    def has_own(self, key: str) -> bool:
        """Whether the key had enough reference rows for a profile."""
        return bool(self.version_info.keys) and self._context.profiles.has(
            self.version_info.version, key
        )

    def profile(self, key: str) -> LoadedProfile | None:
        """The key's own, or else the shared one. None while its own is yet to be calibrated.

        Raises `UnreadableError`. If its own is damaged, that asks for a new version.
        """
        data = self._stored(key) if self.version_info.keys else None
        if data == PROMISE:
            return None
        try:
            return self._load(data) or LoadedProfile(self.shared, 0)
        except DamagedError as error:
            self._context.profiles.report_damage(self.version_info.version)
            raise UnreadableError(f"it waits for its profile to be made again: {error}") from None

    def calibrated(self, keys: Sequence[str]) -> list[str]:
        """Those of the keys that need not wait."""
        promised = set(self._context.profiles.promised(self.version_info.version, keys))
        return [key for key in keys if key not in promised]

    def is_of(self, version_info: VersionInfo) -> bool:
        return (self.version_info.version, self.version_info.digest) == (
            version_info.version,
            version_info.digest,
        )

    def _stored(self, key: str | None) -> bytes | None:
        return self._context.profiles.profile(self.version_info.version, key)

    def _load(self, data: bytes | None) -> LoadedProfile | None:
        network = self._context.calibrator.parameters.network
        return LoadedProfile(Profile.from_bytes(data, network=network), len(data)) if data else None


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
            version_info = context.profiles.latest()
            if version_info is None:
                self.latest = None
            elif self.latest is None or not self.latest.is_of(version_info):
                self.latest = Version(context, version_info)
        except (_OtherNetworkError, UnreadableError):
            self.latest = None
            raise
        except DamagedError as error:
            self.latest = None
            log.error("Calibrating the pool again: %s", error)
            context.profiles.withdraw()
        context.health.version.set(self.latest.version_info.version if self.latest else 0)

    def current_ledger(self) -> Ledger:
        self.ledger = ledger = self.ledger.refreshed(self._context.accepted)
        return ledger

    def find(self, number: int, digest: str) -> Version | None:
        """The version that a checkpoint names, if it can still be had."""
        latest = self.latest
        if latest and (latest.version_info.version, latest.version_info.digest) == (number, digest):
            return latest
        try:
            version_info = self._context.profiles.version_info(number)
            return (
                Version(self._context, version_info)
                if version_info and version_info.digest == digest
                else None
            )
        except (DamagedError, _OtherNetworkError):
            return None
