"""What the parts of one pipeline share."""

from dataclasses import dataclass

from redis import Redis

from nncusum_stream.formats.records import Decoder, Record
from nncusum_stream.formats.reference import Calibrator
from nncusum_stream.formats.rows import LONGEST_NAME, RecordError, Row, key_in
from nncusum_stream.service.clients.cluster import Cluster
from nncusum_stream.service.health import Health
from nncusum_stream.service.settings import Settings
from nncusum_stream.store.pool import Pool
from nncusum_stream.store.profiles import Profiles


@dataclass(frozen=True)
class Context:
    settings: Settings
    group: str
    decoder: Decoder
    calibrator: Calibrator
    health: Health
    cluster: Cluster
    redis: Redis
    pool: Pool
    profiles: Profiles

    def key_of(self, record: Record, row: Row) -> str | None:
        """The key as text. Raises `RecordError` if it is too long to keep a detector under."""
        field = self.settings.key_field
        key = key_in(row, field) if field else record_key(record)
        if key and len(key) > LONGEST_NAME:
            raise RecordError("key", f"the key is over {LONGEST_NAME} characters long")
        return key or None


def record_key(record: Record) -> str | None:
    return None if record.key is None else record.key[:1024].decode(errors="backslashreplace")
