"""What the parts of one pipeline share."""

from dataclasses import dataclass

from redis import Redis

from nncusum_stream.formats.records import Decoder
from nncusum_stream.formats.reference import Calibrator
from nncusum_stream.formats.shaping import Shaping
from nncusum_stream.service.clients.cluster import Cluster
from nncusum_stream.service.health import Health
from nncusum_stream.service.settings import Settings
from nncusum_stream.store.accepted import Accepted
from nncusum_stream.store.pool import Pool
from nncusum_stream.store.profiles import Profiles


@dataclass(frozen=True)
class Context:
    settings: Settings
    group: str
    decoder: Decoder
    shaping: Shaping
    calibrator: Calibrator
    health: Health
    cluster: Cluster
    redis: Redis
    pool: Pool
    profiles: Profiles
    accepted: Accepted
