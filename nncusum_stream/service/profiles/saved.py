"""A profile outside any reference version, stored with the layout of the rows that it reads."""

from typing import Any

import msgspec

from nncusum_stream.detection.profile import Profile
from nncusum_stream.formats.layout import Layout
from nncusum_stream.store.values import dump, load


class _Saved(msgspec.Struct):
    layout: dict[str, Any]
    profile: bytes


def dump_profile(layout: Layout, profile: Profile) -> bytes:
    return dump(_Saved(layout.stored(), profile.to_bytes()))


def load_profile(data: bytes, network: Any) -> tuple[Layout, Profile]:
    saved = load(_Saved, "profile", data)
    return Layout.load(saved.layout), Profile.from_bytes(saved.profile, network=network)
