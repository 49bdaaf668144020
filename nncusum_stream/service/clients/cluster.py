"""What is asked of Kafka besides reading and writing records. Every call here blocks."""

import logging
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.admin import OffsetSpec

from nncusum_stream.service.clients.connections import kafka_options
from nncusum_stream.service.errors import ServiceError
from nncusum_stream.service.settings import Client

log = logging.getLogger(__name__)


class Topic(NamedTuple):
    log: str  # its name and the broker's id for it, which differs once it is made again
    partitions: list[int]


class _Complaints(logging.Handler):
    """kafka-python logs why a connection failed, and raises only that it timed out."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.texts.append(record.getMessage())


@contextmanager
def kafka_errors(settings: Client) -> Iterator[None]:
    complaints, logger = _Complaints(), logging.getLogger("kafka")
    logger.addHandler(complaints)
    try:
        yield
    except (errors.KafkaError, OSError, TimeoutError) as error:
        if isinstance(error, BrokenPipeError):  # our own output was closed
            raise
        where, said = (
            f"Kafka at {','.join(settings.broker)}",
            " ".join([*complaints.texts, repr(error)]),
        )
        # A broker hangs up right after refusing a login, and its reason may go unread.
        hung_up = "Bootstrap connection" in said and "broker_version=(" in said
        if "SaslAuthenticationFailed" in said or (
            hung_up and settings.sasl_password and "UnsupportedSasl" not in said
        ):
            message = f"wrong user or password for {where}"
        elif "UnsupportedSaslMechanism" in said:
            message = f"{where} does not offer {settings.sasl_mechanism}"
        elif "CERTIFICATE_VERIFY_FAILED" in said:
            message = (
                f"the certificate of {where} could not be verified: check --tls-ca and its name"
            )
        elif isinstance(error, errors.BrokerResponseError):
            message = f"refused by {where}: {error!s:.200}"
        else:
            message = f"cannot reach {where}: check that it is up, and the TLS and SASL settings"
        raise ServiceError(message) from None
    finally:
        logger.removeHandler(complaints)


class Cluster:
    def __init__(self, settings: Client, connection: dict[str, Any] | None = None) -> None:
        """`connection` overrides the settings' brokers and credentials."""
        options = kafka_options(settings) | (connection or {})
        self._settings = settings.model_copy(update={"broker": options["bootstrap_servers"]})
        self._lock = threading.Lock()
        with kafka_errors(self._settings):
            self._admin = KafkaAdminClient(**options, request_timeout_ms=10_000)

    def close(self) -> None:
        self._admin.close()

    def ensure_topics(self, roles: Iterable[str]) -> None:
        """Create those that are missing. The reference has one partition, to keep its order."""
        topics = self._settings.topics
        with self._asking():
            existing, refused = set(self._admin.list_topics()), {}
            for role, name in (
                (role, topics[role]) for role in roles if topics[role] not in existing
            ):
                options: dict[str, Any] = {
                    "num_partitions": self._settings.partitions if role == "observations" else 1,
                    # A wiped pool is rebuilt from this topic.
                    "configs": {"retention.ms": "-1"} if role == "reference" else {},
                }
                try:
                    self._admin.create_topics({name: options}, wait_for_metadata=True)
                    log.info("Created the topic %s", name)
                except errors.TopicAlreadyExistsError:
                    pass
                except errors.BrokerResponseError as error:
                    refused[name] = type(error).__name__
        if refused:
            raise ServiceError(
                f"the broker would not create these topics ({', '.join(set(refused.values()))}),"
                f" so create them yourself: {', '.join(refused)}"
            )

    def topic(self, name: str) -> Topic | None:
        with self._asking():
            if name not in self._admin.list_topics():
                return None
            [found] = self._admin.describe_topics([name])
        if found["error_code"]:
            return None
        partitions = sorted(partition["partition_index"] for partition in found["partitions"])
        return Topic(f"{name} {found.get('topic_id') or ''}", partitions)

    def first_offset(self, topic: str, partition: int) -> int:
        return self._offsets(topic, [partition], OffsetSpec.EARLIEST)[partition]

    def end_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets(topic, partitions, OffsetSpec.LATEST)

    def committed(self, group: str, topic: str, partition: int) -> int:
        wanted = TopicPartition(topic, partition)
        with self._asking():
            found = self._admin.list_group_offsets({group: [wanted]})[group].get(wanted)
        return max(int(found.offset), 0) if found else 0

    def _offsets(self, topic: str, partitions: Iterable[int], which: Any) -> dict[int, int]:
        with self._asking():
            asked = {TopicPartition(topic, partition): which for partition in partitions}
            found = self._admin.list_partition_offsets(asked)
        return {wanted.partition: int(answer.offset) for wanted, answer in found.items()}

    @contextmanager
    def _asking(self) -> Iterator[None]:
        with self._lock, kafka_errors(self._settings):
            yield
