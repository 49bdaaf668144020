"""This module defines the result of a calibration, which is also what a profile file holds."""

from typing import Any, NamedTuple, Self

from nncusum_stream.detection.api.profile import Profile, model_of
from nncusum_stream.detection.api.profile_file import ProfileFile, file_bytes
from nncusum_stream.tabular.layout import Layout


class ProfileSet(NamedTuple):
    """A ProfileSet holds profiles, and the layout that turns raw rows into their features."""

    layout: Layout
    profile: Profile  # for every stream that is not in `by_key`
    by_key: dict[str, Profile]

    def to_bytes(self) -> bytes:
        models = {key: model_of(profile) for key, profile in self.by_key.items()}
        return file_bytes(model_of(self.profile), self.layout, models)

    @classmethod
    def from_bytes(cls, data: bytes, network: Any, key: str | None = None) -> Self:
        """Load all the profiles, or only that of `key`. `network` is the user's own, if any."""
        file = ProfileFile(data, network)
        model = file.model(key or "")
        by_key = {name: Profile(file.model(name)) for name in file.keys} if key is None else {}
        return cls(model.row_layout, Profile(model), by_key)
