"""Every setting, declared once. Flags, variables and docs/settings.md follow from here."""

from nncusum_stream.service.settings.connection import Connection, Security
from nncusum_stream.service.settings.detection import (
    REPEATABLE,
    Alarming,
    Detection,
    Records,
    Streams,
)
from nncusum_stream.service.settings.group import SettingsGroup, build, flag
from nncusum_stream.service.settings.values import Name, Repeated
from nncusum_stream.service.settings.worker import DEFAULT_WEB_PORT, Service

__all__ = [
    "DEFAULT_WEB_PORT",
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
    "flag",
]


class Client(Connection, Security):
    """These settings are all that a command needs to reach a pipeline."""


class Settings(Client, Detection, Alarming, Streams, Records, Service):
    """These are all of a worker's settings."""
