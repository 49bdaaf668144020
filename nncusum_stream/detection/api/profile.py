"""This module defines `Profile`, which holds what calibration has learned from a reference."""

from collections.abc import Sequence
from typing import Any

from nncusum_stream.detection.api.detector import Detector
from nncusum_stream.detection.api.profile_file import ProfileFile, file_bytes
from nncusum_stream.detection.api.scan import Scan
from nncusum_stream.detection.fitting.model import Model
from nncusum_stream.detection.lifecycle.score import DEFAULT_ALARM_AT
from nncusum_stream.detection.rules.rule_set import AnyRule
from nncusum_stream.tabular.inputs import as_table


class Profile:
    """A Profile is an immutable description of normal data, made by `calibrate`."""

    __slots__ = ("_model",)

    def __init__(self, model: Model) -> None:
        self._model = model

    def detector(
        self, seed: int = 0, alarm_at: float = DEFAULT_ALARM_AT, rules: Sequence[AnyRule] = ()
    ) -> Detector:
        """Return a new detector for one stream.

        It raises a change where the score, from 0 to 100, first reaches `alarm_at`. At 50 the
        false-alarm rate is the ARL's. A lower setting detects more, and promises no rate.
        `rules` may hold any number of `Rule` and `Maintenance`.
        """
        return Detector(self._model, seed, alarm_at=alarm_at, rules=rules)

    def scan(
        self,
        rows: Any,
        times: Any = None,
        alarm_at: float = DEFAULT_ALARM_AT,
        rules: Sequence[AnyRule] = (),
    ) -> Scan:
        """Run a new detector over a whole table, given as for `Detector.update`."""
        table = as_table(rows, self._model.row_layout, 0, times)
        trace = self.detector(alarm_at=alarm_at, rules=rules).read(table, with_views=True)
        return Scan.of(trace, table.times, self.names, alarm_at, rows, self._model.row_layout.time)

    def take_over(
        self,
        count: int,
        changed: bool | Sequence[str] = False,
        seed: int = 0,
        memories: bytes = b"",
        alarm_at: float = DEFAULT_ALARM_AT,
        rules: Sequence[AnyRule] = (),
    ) -> Detector:
        """Return a new detector for a stream of which `count` rows were read by other means.

        If the stream is `changed`, that change goes on without a new alarm. Give the names of its
        features in place of True, and a later change of another feature is raised. `memories` are
        those of its earlier detector, which may be of another profile.
        """
        return Detector(self._model, seed, count, changed, memories, alarm_at, rules)

    def restore(self, data: bytes) -> Detector:
        """Return the detector of this profile that `Detector.to_bytes` saved."""
        return Detector.from_bytes(self._model, data)

    def to_bytes(self) -> bytes:
        """Return the profile as bytes, for `Profile.from_bytes` or the commands' `--profile`."""
        return file_bytes(self._model, self._model.layout, {})

    @classmethod
    def from_bytes(cls, data: bytes, *, network: Any = None, key: str | None = None) -> "Profile":
        """Open what `to_bytes` or `detect --save-profile` wrote.

        Args:
            data: The stored bytes, of this release or an earlier one.
            network: The one given to `calibrate`, if any, since code is never stored.
            key: Which to open, if the file has a profile for each key.
        """
        return cls(ProfileFile(data, network).model(key))

    @property
    def names(self) -> tuple[str, ...]:
        """The features of an input row, in order."""
        return self._model.names

    @property
    def kinds(self) -> dict[str, str]:
        """What calibration concluded about each feature, such as `"angle (a turn is 360)"`."""
        return {name: ", ".join(self._model.kinds.get(name, ["plain"])) for name in self.names}

    @property
    def uses_times(self) -> bool:
        """Whether its detectors make use of the rows' times."""
        return self._model.uses_times

    @property
    def method(self) -> str:
        return self._model.parameters.method

    @property
    def arl(self) -> float:
        return self._model.parameters.arl

    @property
    def threshold(self) -> float:
        return self._model.threshold

    @property
    def rows(self) -> int:
        """The number of rows in the reference."""
        return self._model.rows

    @property
    def dependent(self) -> bool:
        """Whether any of the reference's features depends on its past."""
        return self._model.dependent

    @property
    def warnings(self) -> tuple[str, ...]:
        """Messages about what in the reference was dropped, treated specially or insufficient."""
        return self._model.warnings

    def __repr__(self) -> str:
        kind = "dependent" if self.dependent else "independent"
        return (
            f"<Profile {self.method}, ARL {self.arl:,.0f},"
            f" from {self.rows:,} {kind} rows of {len(self.names)} features>"
        )


def model_of(profile: Profile) -> Model:
    """Return a profile's contents, which are internal to this package."""
    return profile._model
