"""What a stream needs from the rest of the worker. None of it requires Kafka or Redis."""

from typing import Protocol

from nncusum_stream.calibration.calibrator import Calibrator
from nncusum_stream.detection.api.profile import Profile
from nncusum_stream.service.health import Health
from nncusum_stream.service.profiles.versions import LoadedProfile
from nncusum_stream.service.settings import Settings
from nncusum_stream.store.accepted import Acceptance, AcceptedRows
from nncusum_stream.store.profiles import VersionInfo
from nncusum_stream.tabular.layout import Layout


class AcceptedRowSource(Protocol):
    """An AcceptedRowSource gives the rows of a state that a user has accepted as normal."""

    def load_parts(self, decision: Acceptance, /) -> list[AcceptedRows]: ...


class StreamContext(Protocol):
    """A StreamContext is the part of the pipeline's `Context` that a stream uses."""

    @property
    def settings(self) -> Settings: ...
    @property
    def calibrator(self) -> Calibrator: ...
    @property
    def health(self) -> Health: ...
    @property
    def accepted(self) -> AcceptedRowSource: ...


class ProfileSource(Protocol):
    """A ProfileSource is one reference version: a shared profile, and some keys' own."""

    version_info: VersionInfo
    layout: Layout
    shared: Profile

    def has_own_profile(self, key: str, /) -> bool:
        """Return whether the key has a profile of its own, calibrated or pending."""

    def profile(self, key: str, /) -> LoadedProfile | None:
        """Return the key's own profile, or else the shared one. None means its own is pending."""
