"""`reset --reference`: a record on the reference topic, and its effect on Redis."""

import uuid
from contextlib import closing

from kafka import KafkaProducer

from nncusum_stream.service.acceptance.records import ACCEPTED_HEADER, RESET
from nncusum_stream.service.clients.cluster import Cluster, kafka_errors
from nncusum_stream.service.settings import Client
from nncusum_stream.store.accepted import AcceptanceStore
from nncusum_stream.store.pool import Pool, PoolReset
from nncusum_stream.store.values import dump


def unrecorded_reset() -> PoolReset:
    return PoolReset(uuid.uuid4().hex, "", {})


def recorded_reset(settings: Client) -> PoolReset:
    """A new reset, written to the reference topic if there is one. Raises `ServiceError`."""
    name, reset = settings.topics["reference"], unrecorded_reset()
    with closing(Cluster(settings)) as cluster:
        if (topic := cluster.topic(name)) is None:
            return reset
        reset.log, reset.starts = topic.log, cluster.end_offsets(name, topic.partitions)
        options = cluster.options | {"allow_auto_create_topics": False}
    with kafka_errors(settings), closing(KafkaProducer(**options)) as producer:
        # A key of its own, in case the topic is compacted.
        headers, key = [(ACCEPTED_HEADER, RESET)], reset.id.encode()
        reset.starts[0] = producer.send(name, dump(reset), key, headers, 0).get().offset + 1
    return reset


def carry_out(reset: PoolReset, pool: Pool, accepted: AcceptanceStore) -> None:
    """Both the command and the worker that reads the record call this, in either order."""
    if not pool.has_had(reset):
        accepted.clear()
        pool.clear(reset)
