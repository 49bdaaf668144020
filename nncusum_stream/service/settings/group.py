"""The base of every group of settings: it reads variables and secret files."""

import re
from pathlib import Path
from typing import Any, Self, TypeVar
from urllib.parse import unquote

from pydantic import Field, SecretStr, ValidationError, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict


def setting(default: Any, description: str, **limits: Any) -> Any:
    return Field(default=default, description=description, **limits)


class SettingsGroup(BaseSettings):
    """A SettingsGroup is one section of `--help`. A subclass's docstring is its heading."""

    model_config = SettingsConfigDict(
        env_prefix="NNCUSUM_", env_ignore_empty=True, hide_input_in_errors=True, allow_inf_nan=False
    )

    @model_validator(mode="after")
    def _read_secret_files(self) -> Self:
        for name in type(self).model_fields:
            if isinstance(path := getattr(self, f"{name}_file", None), Path):
                setattr(self, name, SecretStr(path.read_text().rstrip("\r\n")))
        return self

    def secrets(self) -> list[str]:
        """Return the texts that must never be printed."""
        texts = []
        for value in vars(self).values():
            if isinstance(value, SecretStr):
                text = value.get_secret_value()
                parts = [text]
                if "://" in text:  # only the passwords in a URL are secret
                    parts = re.findall(r"://[^:/@]*:(.*)@", text)
                    parts += re.findall(r"password=([^&]*)", text)
                texts += [*parts, *map(unquote, parts)]
        return [text for text in texts if text]


_Group = TypeVar("_Group", bound=SettingsGroup)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def build(kind: type[_Group], values: dict[str, Any]) -> _Group:
    """Build settings from `values` and then the environment, or raise a one-line `ValueError`."""
    try:
        return kind(**values)
    except ValidationError as error:
        first = error.errors()[0]
        where = f"{flag(str(first['loc'][0]))}: " if first["loc"] else ""
        raise ValueError(where + first["msg"].removeprefix("Value error, ")) from None
