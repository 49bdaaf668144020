"""Every setting, declared once. Flags, variables and docs/settings.md follow from here."""

from nncusum_stream.service.settings.building import build
from nncusum_stream.service.settings.combined import Client, Settings
from nncusum_stream.service.settings.config_writing import config_text, rules_text
from nncusum_stream.service.settings.connection import Connection, Security
from nncusum_stream.service.settings.detection import (
    FIXED_IN_PROFILE,
    REPEATABLE,
    Alarming,
    Detection,
    Records,
    Streams,
)
from nncusum_stream.service.settings.group import SettingsGroup, flag
from nncusum_stream.service.settings.values import Name, Repeated, join_list
from nncusum_stream.service.settings.worker import DEFAULT_WEB_PORT, Service

__all__ = [
    "DEFAULT_WEB_PORT",
    "FIXED_IN_PROFILE",
    "REPEATABLE",
    "Alarming",
    "Client",
    "Connection",
    "Detection",
    "Name",
    "Records",
    "Repeated",
    "Security",
    "Service",
    "Settings",
    "SettingsGroup",
    "Streams",
    "build",
    "config_text",
    "flag",
    "join_list",
    "rules_text",
]
