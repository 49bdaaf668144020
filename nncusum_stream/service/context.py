"""The settings, clients and stores that all parts of one pipeline share."""

from dataclasses import dataclass

from redis import Redis

from nncusum_stream.calibration.calibrator import Calibrator
from nncusum_stream.formats.extraction import RowExtractor
from nncusum_stream.formats.records import Decoder
from nncusum_stream.service.clients.cluster import Cluster
from nncusum_stream.service.health import Health
from nncusum_stream.service.settings import Settings
from nncusum_stream.store.accepted import AcceptanceStore
from nncusum_stream.store.pool import Pool
from nncusum_stream.store.profiles import ProfileStore


@dataclass(frozen=True)
class Context:
    settings: Settings
    group: str  # the consumer group
    decoder: Decoder  # from a record's bytes to a value
    extractor: RowExtractor  # from that value to rows
    calibrator: Calibrator
    health: Health
    cluster: Cluster  # Kafka's admin client
    redis: Redis
    pool: Pool  # the reference rows
    profiles: ProfileStore
    accepted: AcceptanceStore  # the states that users have accepted as normal
