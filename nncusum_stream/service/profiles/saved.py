"""Profiles outside any reference version, stored with the layout of the rows that they read."""

from typing import Any, NamedTuple, Self

import msgspec

from nncusum_stream.detection.fields.layout import Layout
from nncusum_stream.detection.profile import Profile
from nncusum_stream.store.values import dump, load


class _Stored(msgspec.Struct):
    layout: dict[str, Any]
    profile: bytes
    own: dict[str, bytes] = {}


class Saved(NamedTuple):
    layout: Layout
    profile: Profile
    own: dict[str, Profile]  # of the keys that have one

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
