"""What is asked of Kafka besides reading and writing records. Every call here blocks."""

import logging
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.admin import OffsetSpec

from nncusum_stream.service.clients.connections import kafka_options
from nncusum_stream.service.errors import RefusedError, ServiceError, TokenError
from nncusum_stream.service.settings import Client

log = logging.getLogger(__name__)

_ABSENT = errors.UnknownTopicOrPartitionError, errors.TopicAuthorizationFailedError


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
        if isinstance(error, BrokenPipeError | TokenError):  # neither is a fault of Kafka
            raise
        raise _explained(error, " ".join([*complaints.texts, repr(error)]), settings) from None
    finally:
        logger.removeHandler(complaints)


def _explained(error: Exception, said: str, settings: Client) -> ServiceError:
    where = f"Kafka at {','.join(settings.broker)}"
    # A broker hangs up right after refusing a login, and its reason may go unread.
    hung_up = "Bootstrap connection" in said and "broker_version=(" in said
    logs_in = settings.sasl_password or settings.uses_oauth
    if "UnsupportedSaslMechanism" in said:
        mechanism = "OAUTHBEARER" if settings.uses_oauth else settings.sasl_mechanism
        return RefusedError(f"{where} does not offer {mechanism}")
    if "SaslAuthenticationFailed" in said or (hung_up and logs_in):
        if settings.uses_oauth:
            return ServiceError(f"{where} did not accept the token: check its scope and audience")
        return ServiceError(f"wrong user or password for {where}")
    if "CERTIFICATE_VERIFY_FAILED" in said:
        return ServiceError(
            f"the certificate of {where} could not be verified: check --tls-ca and its name"
        )
    if isinstance(error, errors.UnsupportedCodecError | errors.CorruptRecordError):
        return RefusedError(f"cannot read a record from {where}: {error!s:.200}")
    if isinstance(error, errors.AuthorizationError):
        return RefusedError(f"refused by {where}: {error!s:.200}")
    if isinstance(error, errors.BrokerResponseError):
        return ServiceError(f"refused by {where}: {error!s:.200}")
    return ServiceError(f"cannot reach {where}: check that it is up, and the TLS and SASL settings")


class Cluster:
    """kafka-python keeps a coordinator or controller for ever, so one that fails is dropped."""

    def __init__(self, settings: Client, connection: dict[str, Any] | None = None) -> None:
        """`connection` overrides the settings' brokers and credentials."""
        self.options = options = kafka_options(settings) | (connection or {})
        self._settings = settings.model_copy(update={"broker": options["bootstrap_servers"]})
        self._lock = threading.Lock()
        self._admin: Any = None
        self._brokers: list[str] = []  # all that are known, as those given may be down
        with self._asking():
            pass

    def close(self) -> None:
        admin, self._admin = self._admin, None
        if admin:
            admin.close()

    def ensure_topics(self, roles: Iterable[str]) -> None:
        """Create those that are missing. The reference has one partition, to keep its order."""
        topics = self._settings.topics
        missing = {role: topics[role] for role in roles if self.topic(topics[role]) is None}
        with self._asking():
            refused = {}
            for role, name in missing.items():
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
            [found] = self._admin.describe_topics([name])
            if (fault := errors.for_code(found["error_code"])) in _ABSENT:
                return None
            if fault is not errors.NoError:
                raise fault(name)
        partitions = sorted(partition["partition_index"] for partition in found["partitions"])
        return Topic(f"{name} {found.get('topic_id') or ''}", partitions)

    def first_offset(self, topic: str, partition: int) -> int:
        return self._offsets(topic, [partition], OffsetSpec.EARLIEST)[partition]

    def end_offsets(
        self, topic: str, partitions: Iterable[int], committed: bool = False
    ) -> dict[int, int]:
        """Those that are `committed` end before any transaction that is still open."""
        return self._offsets(topic, partitions, OffsetSpec.LATEST, isolation_level=int(committed))

    def committed(self, group: str, topic: str, partition: int) -> int:
        wanted = TopicPartition(topic, partition)
        with self._asking():
            found = self._admin.list_group_offsets({group: [wanted]})[group].get(wanted)
        return max(int(found.offset), 0) if found else 0

    def _offsets(
        self, topic: str, partitions: Iterable[int], which: Any, **options: Any
    ) -> dict[int, int]:
        with self._asking():
            asked = {TopicPartition(topic, partition): which for partition in partitions}
            found = self._admin.list_partition_offsets(asked, **options)
        return {wanted.partition: int(answer.offset) for wanted, answer in found.items()}

    @contextmanager
    def _asking(self) -> Iterator[None]:
        with self._lock:
            try:
                with kafka_errors(self._settings):
                    self._connect()
                    yield
            except ServiceError:
                self.close()
                raise

    def _connect(self) -> None:
        if tokens := self.options.get("sasl_oauth_token_provider"):
            tokens.token()  # here, where its fault can be told
        if self._admin is None:
            brokers = list(dict.fromkeys([*self._settings.broker, *self._brokers]))
            options = self.options | {"bootstrap_servers": brokers}
            self._admin = KafkaAdminClient(**options, request_timeout_ms=10_000)
            with suppress(errors.KafkaError):
                known = self._admin.describe_cluster()["brokers"]
                self._brokers = [_address(broker["host"], broker["port"]) for broker in known]


def _address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
