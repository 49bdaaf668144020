"""From the text of a flag or variable to names, lists and pairs."""

import re
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
)
from pydantic_settings import NoDecode


def _kafka_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", name):
        raise ValueError(f"{name!r} may hold only letters, digits, '.', '_' and '-'")
    return name


def _list(value: Any) -> Any:
    """A comma within the braces of a series' name, or after a backslash, parts nothing."""
    if not isinstance(value, str):
        return value
    parts = re.findall(r"(?:\{[^{}]*\}|\\,|[^,])+", value)
    return [p.strip() if "{" in p else p.strip().replace("\\,", ",") for p in parts if p.strip()]


def parse_pairs(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    pairs = {}
    for part in _list(value):
        name, equals, text = part.rpartition("=")
        if not equals:
            raise ValueError(f"{part!r} is not of the form name=value")
        pairs[name] = text
    return pairs


def parse_options(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    options: dict[str, Any] = {}
    for name, text in parse_pairs(value).items():
        number = re.fullmatch(r"-?(\d+)|-?\d*\.?\d+(?:e-?\d+)?", text)
        options[name.replace("-", "_")] = (int if number[1] else float)(text) if number else text
    return options


Name = Annotated[str, AfterValidator(_kafka_name)]
Names = Annotated[list[str], NoDecode, BeforeValidator(_list)]
Repeated = Annotated[list[str], NoDecode, BeforeValidator(lambda value: _list(value or []))]
