"""This module makes `calibration.profile_set.ProfileSet` importable from the service."""

from typing import Any, Self

from nncusum_stream.calibration import profile_set
from nncusum_stream.service.profiles.from_settings import load_profile_file


class ProfileSet(profile_set.ProfileSet):
    @classmethod
    def from_file(cls, *arguments: Any) -> Self:
        return cls(*load_profile_file(*arguments))
