"""Profiles outside any reference version, with the layout of the rows that they read."""

from pathlib import Path
from typing import Any, NamedTuple, Self

from nncusum_stream.detection.api.profile import Profile, model_of
from nncusum_stream.detection.api.profile_file import ProfileFile, file_bytes
from nncusum_stream.serde.envelope import StorageError
from nncusum_stream.service.settings import Detection, flag
from nncusum_stream.tabular.layout import Layout


class ProfileSet(NamedTuple):
    layout: Layout
    profile: Profile
    own: dict[str, Profile]  # of the keys that have one

    @classmethod
    def from_file(
        cls, path: str | Path, key: str | None, settings: Detection, keyed: bool, network: Any
    ) -> Self:
        """All its profiles, or only that of the `key`. Raises `ValueError` or `OSError`."""
        fixed = set(Detection.model_fields) - {"seed", "network"}
        if given := sorted(fixed & settings.model_fields_set):
            raise ValueError(
                f"{flag(given[0])} is fixed in a saved profile; calibrate again to change it"
            )
        try:
            saved = cls.from_bytes(Path(path).read_bytes(), network, key)
        except StorageError as error:
            raise ValueError(f"{path}: {error}") from None
        if saved.own and not keyed:
            raise ValueError(
                "this profile was made by key: give the same --key-field or --stream-by, or pick"
                f" one with --profile-key. The keys are {', '.join(saved.own):.300}"
            )
        return saved

    def to_bytes(self) -> bytes:
        own = {key: model_of(profile) for key, profile in self.own.items()}
        return file_bytes(model_of(self.profile), self.layout, own)

    @classmethod
    def from_bytes(cls, data: bytes, network: Any, key: str | None = None) -> Self:
        file = ProfileFile(data, network)
        model = file.model(key or "")
        own = {each: Profile(file.model(each)) for each in file.keys if key is None}
        return cls(model.row_layout, Profile(model), own)
