"""This module writes settings as a configuration file."""

from typing import Any, get_args

import yaml
from pydantic import SecretStr

from nncusum_stream.service.settings.building import file_value
from nncusum_stream.service.settings.config_rules import SECTIONS, plain_number
from nncusum_stream.service.settings.group import SettingsGroup
from nncusum_stream.service.settings.worker import Settings


def config_text(settings: SettingsGroup, overrides: dict[str, Any], comment: list[str]) -> str:
    """Return a short file for a worker, which has no secret and names no input file.

    It has the lines of `comment`, the worker's settings that were given, `overrides` in place of
    those, and the rules and windows that were loaded.
    """
    fields, file = Settings.model_fields, settings.config_file
    values = {n: file_value(fields[n], node) for n, node in file.unused.items() if n in fields}
    values |= settings.model_dump(mode="json", include=settings.model_fields_set - {"config"})
    values |= overrides
    names = [name for name in fields if values.get(name) is not None]
    if left_out := [name for name in names if _is_private(name)]:
        comment = [*comment, f"Left out, so give them separately: {', '.join(left_out)}"]
    parts = ["".join(f"# {line}".rstrip() + "\n" for line in "\n".join(comment).splitlines())]
    for name in names:
        if name not in left_out:
            parts.append(f"# {fields[name].description}\n{_dump(name, values[name])}")
    return "\n".join(filter(None, [*parts, rules_text(settings)]))


def rules_text(settings: SettingsGroup) -> str:
    """Return a file of just the rules and windows that were loaded, or "" if there are none."""
    entries = settings.config_file.entries
    sections = {name: [e.values for e in entries if e.section == name] for name in SECTIONS}
    return "\n".join(_dump(name, values) for name, values in sections.items() if values)


def _is_private(name: str) -> bool:
    annotation = Settings.model_fields[name].annotation
    return name in ("profile", "profile_key") or SecretStr in (annotation, *get_args(annotation))


def _dump(name: str, value: Any) -> str:
    return str(yaml.safe_dump({name: plain_number(value)}, sort_keys=False, allow_unicode=True))
