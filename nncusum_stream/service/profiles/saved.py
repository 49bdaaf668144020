"""Profiles outside any reference version, stored with the layout of the rows that they read."""

from pathlib import Path
from typing import Any, NamedTuple, Self

import msgspec

from nncusum_stream.detection.fields.layout import Layout
from nncusum_stream.detection.profile import Profile
from nncusum_stream.service.settings import Detection, flag
from nncusum_stream.store.values import dump, load


class _Stored(msgspec.Struct):
    layout: dict[str, Any]
    profile: bytes
    own: dict[str, bytes] = {}


class Saved(NamedTuple):
    layout: Layout
    profile: Profile
    own: dict[str, Profile]  # of the keys that have one

    @classmethod
    def from_file(cls, path: str | Path, settings: Detection, keyed: bool, network: Any) -> Self:
        """One that `detect --save-profile` wrote. Raises `ValueError` or `OSError`."""
        fixed = set(Detection.model_fields) - {"seed", "network"}
        if given := sorted(fixed & settings.model_fields_set):
            raise ValueError(
                f"{flag(given[0])} is fixed in a saved profile; calibrate again to change it"
            )
        saved = cls.from_bytes(Path(path).read_bytes(), network)
        if saved.own and not keyed:
            raise ValueError(
                "this profile was made by key: give the same --key-field or --stream-by"
            )
        return saved

    def to_bytes(self) -> bytes:
        own = {key: profile.to_bytes() for key, profile in self.own.items()}
        return dump(_Stored(self.layout.stored(), self.profile.to_bytes(), own))

    @classmethod
    def from_bytes(cls, data: bytes, network: Any) -> Self:
        stored = load(_Stored, "profile", data)
        return cls(
            Layout.load(stored.layout),
            Profile.from_bytes(stored.profile, network=network),
            {key: Profile.from_bytes(own, network=network) for key, own in stored.own.items()},
        )
