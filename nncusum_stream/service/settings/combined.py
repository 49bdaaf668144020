"""The groups of settings, combined for a client and for a worker."""

from nncusum_stream.service.settings.connection import Connection, Security
from nncusum_stream.service.settings.detection import Alarming, Detection, Records, Streams
from nncusum_stream.service.settings.worker import Service


class Client(Connection, Security):
    """These settings are all that a command needs to reach a pipeline."""


class Settings(Client, Detection, Alarming, Streams, Records, Service):
    """These are all of a worker's settings."""
