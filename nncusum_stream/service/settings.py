"""Every setting, declared once. Flags, variables and docs/settings.md follow from here."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar
from urllib.parse import unquote, urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    FilePath,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from nncusum_stream.detection.limits import ENOUGH_ROWS, FEWEST_ROWS
from nncusum_stream.detection.methods import METHODS
from nncusum_stream.detection.preprocessing.kinds.overrule import Told
from nncusum_stream.detection.rate import parse_arl, parse_seconds
from nncusum_stream.formats.conditions import Condition
from nncusum_stream.service.addresses import RedisAddress


def _kafka_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", name):
        raise ValueError(f"{name!r} may hold only letters, digits, '.', '_' and '-'")
    return name


def _list(value: Any) -> Any:
    """A comma within the braces of a series' name, or after a backslash, parts nothing."""
    if not isinstance(value, str):
        return value
    parts = re.findall(r"(?:\{[^{}]*\}|\\,|[^,])+", value)
    return [p.strip() if "{" in p else p.strip().replace("\\,", ",") for p in parts if p.strip()]


def _pairs(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    pairs = {}
    for part in _list(value):
        name, equals, text = part.rpartition("=")
        if not equals:
            raise ValueError(f"{part!r} is not of the form name=value")
        pairs[name] = text
    return pairs


def _options(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    options: dict[str, Any] = {}
    for name, text in _pairs(value).items():
        number = re.fullmatch(r"-?(\d+)|-?\d*\.?\d+(?:e-?\d+)?", text)
        options[name.replace("-", "_")] = (int if number[1] else float)(text) if number else text
    return options


def _setting(default: Any, description: str, **limits: Any) -> Any:
    return Field(default=default, description=description, **limits)


Name = Annotated[str, AfterValidator(_kafka_name)]
Names = Annotated[list[str], NoDecode, BeforeValidator(_list)]
Repeated = Annotated[list[str], NoDecode, BeforeValidator(lambda value: _list(value or []))]
USUAL_PORT = 6066  # of the live page, as Faust's own
REPEATABLE = "key_field", "where"
"""Flags that may be given several times, which is the same as a list with commas."""


class Group(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="NNCUSUM_", env_ignore_empty=True, hide_input_in_errors=True, allow_inf_nan=False
    )

    @model_validator(mode="after")
    def _read_secret_files(self) -> Self:
        for name in type(self).model_fields:
            if isinstance(path := getattr(self, f"{name}_file", None), Path):
                setattr(self, name, SecretStr(path.read_text().rstrip("\r\n")))
        return self

    def secrets(self) -> list[str]:
        """The texts that must never be printed."""
        texts = []
        for value in vars(self).values():
            if isinstance(value, SecretStr):
                text = value.get_secret_value()
                found = re.findall(r"://[^:/@]*:(.*)@", text) + re.findall(
                    r"password=([^&]*)", text
                )
                parts = found if "://" in text else [text]
                texts += [*parts, *map(unquote, parts)]
        return [text for text in texts if text]


class Connection(Group):
    """Connection"""

    broker: Names = _setting(["127.0.0.1:9092"], "Kafka brokers, as host:port,host:port")
    redis: SecretStr = _setting(
        SecretStr("redis://127.0.0.1:6379"),
        "URL of Redis or a Redis Cluster; rediss:// for TLS; redis+sentinel://a,b/NAME",
    )
    name: Name = _setting("nncusum", "Consumer group, Redis prefix and stem of the topics' names")
    observations_topic: Name | None = _setting(None, "Default: NAME.observations")
    reference_topic: Name | None = _setting(None, "Default: NAME.reference")
    alarms_topic: Name | None = _setting(None, "Default: NAME.alarms")
    dead_letters_topic: Name | None = _setting(None, "Default: NAME.dead-letters")
    partitions: int = _setting(1, "Partitions of the observations topic, if it is created", ge=1)

    @field_validator("broker")
    @classmethod
    def _hosts_and_ports(cls, brokers: list[str]) -> list[str]:
        brokers = [broker.removeprefix("kafka://") for broker in brokers]
        for broker in brokers or [""]:
            found = re.fullmatch(r"(\[[\da-fA-F:]+\]|[\w.-]+)(?::(\d{1,5}))?", broker)
            if not found or int(found[2] or 0) > 65535:
                raise ValueError("expected host:port")
        return [broker if re.search(r":\d+$", broker) else f"{broker}:9092" for broker in brokers]

    @field_validator("redis")
    @classmethod
    def _redis_url(cls, url: SecretStr) -> SecretStr:
        RedisAddress.parse(url.get_secret_value())
        return url

    @model_validator(mode="after")
    def _distinct_topics(self) -> Self:
        if len(set(self.topics.values())) < 4:
            raise ValueError("the four topics must have different names")
        return self

    @property
    def topics(self) -> dict[str, str]:
        return {
            role: getattr(self, f"{role.replace('-', '_')}_topic") or f"{self.name}.{role}"
            for role in ("observations", "reference", "alarms", "dead-letters")
        }


class Security(Group):
    """Security"""

    tls: bool = _setting(False, "Use TLS to Kafka. Any other --tls setting implies it")
    tls_ca: FilePath | None = _setting(
        None, "Authority to trust for Kafka, in place of the system's"
    )
    tls_cert: FilePath | None = _setting(None, "Client certificate for Kafka")
    tls_key: FilePath | None = _setting(None, "Its private key")
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = _setting(
        "PLAIN", "Used when there is a SASL user. The --oauth settings imply OAUTHBEARER"
    )
    sasl_username: str | None = _setting(None, "SASL user")
    sasl_password: SecretStr | None = _setting(None, "SASL password")
    sasl_password_file: FilePath | None = _setting(None, "File that holds it")
    oauth_token_url: str | None = _setting(None, "An OIDC provider's token endpoint")
    oauth_client_id: str | None = _setting(None, "The client that logs in there")
    oauth_client_secret: SecretStr | None = _setting(None, "Its secret")
    oauth_client_secret_file: FilePath | None = _setting(None, "File that holds it")
    oauth_scope: str | None = _setting(None, "Scope to ask for")
    oauth_audience: str | None = _setting(None, "Audience to ask for")
    oauth_ca: FilePath | None = _setting(None, "Authority to trust for the token endpoint")
    oauth_provider: str | None = _setting(None, "Your own source of tokens, as module:name")
    oauth_extensions: Annotated[dict[str, str], NoDecode, BeforeValidator(_pairs)] = _setting(
        {}, "SASL extensions, as in logicalCluster=lkc-1,identityPoolId=pool-2"
    )
    redis_password: SecretStr | None = _setting(None, "Redis password, if not in the URL")
    redis_password_file: FilePath | None = _setting(None, "File that holds it")
    sentinel_password: SecretStr | None = _setting(None, "Of the sentinels, if it is not Redis's")
    sentinel_password_file: FilePath | None = _setting(None, "File that holds it")
    redis_ca: FilePath | None = _setting(None, "Authority to trust for rediss://")
    redis_cert: FilePath | None = _setting(None, "Client certificate for rediss://")
    redis_key: FilePath | None = _setting(None, "Its private key")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if bool(self.sasl_username) != bool(self.sasl_password or self.sasl_password_file):
            raise ValueError("SASL needs both --sasl-username and a password")
        if self.tls_key and not self.tls_cert:
            raise ValueError("--tls-key needs --tls-cert")
        return self

    @field_validator("oauth_token_url")
    @classmethod
    def _private_url(cls, url: str | None) -> str | None:
        parts = urlsplit(url or "")
        is_local = parts.scheme == "http" and parts.hostname in ("127.0.0.1", "::1", "localhost")
        if url and (
            parts.username or not (is_local or (parts.scheme == "https" and parts.hostname))
        ):
            raise ValueError(
                "expected an https:// URL with no user, since the secret is sent there"
            )
        return url

    @model_validator(mode="after")
    def _one_source_of_tokens(self) -> Self:
        secret = self.oauth_client_secret or self.oauth_client_secret_file
        grant = self.oauth_token_url, self.oauth_client_id, secret
        is_whole = not any(grant) if self.oauth_provider else all(grant)
        if (self.uses_oauth or any(grant)) and not (is_whole and not self.sasl_username):
            raise ValueError(
                "OAUTHBEARER needs no SASL user, and either --oauth-provider or all of"
                " --oauth-token-url, --oauth-client-id and --oauth-client-secret"
            )
        return self

    @property
    def uses_oauth(self) -> bool:
        return bool(
            self.oauth_token_url or self.oauth_provider or self.sasl_mechanism == "OAUTHBEARER"
        )


class Detection(Group):
    """Detection"""

    arl: Annotated[float, BeforeValidator(parse_arl)] = _setting(
        1_000_000, "Mean observations between false alarms, or as in '30 days at 50/s'"
    )
    method: str = _setting("nn-cusum", f"One of {', '.join(METHODS)}")
    options: Annotated[dict[str, Any], NoDecode, BeforeValidator(_options)] = _setting(
        {}, "The method's own options, as in window=100,loss=mmd"
    )
    network: str | None = _setting(None, "Your own torch network, as module:name")
    seed: int = _setting(0, "The same seed and rows give the same events", ge=0)
    fields: Names = _setting([], "Use only these fields: names, dotted paths or globs")
    ignore: Names = _setting([], "Leave these fields out. name:up or name:down ignores a direction")
    kinds: Annotated[dict[str, str], NoDecode, BeforeValidator(_pairs)] = _setting(
        {}, "Overrule what fields are taken for, as in wind=angle,hits=plain,depth=no-data:-1"
    )
    tolerance: float = _setting(0, "Overlook shifts under this many standard deviations", ge=0)
    adapt: int = _setting(
        0, "Take this many rows after an alarm as the new normal", ge=0, le=100_000
    )
    learn_first: int = _setting(
        0, "Take each stream's first N rows as its reference", ge=0, le=100_000
    )

    @field_validator("method")
    @classmethod
    def _known_method(cls, method: str) -> str:
        if method not in METHODS:
            raise ValueError(f"choose from {', '.join(METHODS)}")
        return method

    @field_validator("kinds")
    @classmethod
    def _known_kinds(cls, kinds: dict[str, str]) -> dict[str, str]:
        for name, kind in kinds.items():
            Told.parse(name, kind)
        return kinds

    @field_validator("adapt", "learn_first")
    @classmethod
    def _enough_rows(cls, rows: int) -> int:
        if 0 < rows < FEWEST_ROWS:
            raise ValueError(
                f"at least {FEWEST_ROWS} rows are needed, and {ENOUGH_ROWS} are better"
            )
        return rows


class Streams(Group):
    """Streams"""

    stream_by: Literal["partition", "key"] = _setting("partition", "What has a detector of its own")
    key_field: Repeated = _setting(
        [], "Take the key from this field. Repeat for several. Implies --stream-by key"
    )

    @property
    def keyed(self) -> bool:
        return self.stream_by == "key" or bool(self.key_field)


class Records(Group):
    """Records"""

    name_field: str | None = _setting(None, "Each record is one reading, named in this field")
    value_field: str | None = _setting(None, "The field of that reading's value. Default: value")
    columns: Names = _setting([], "Records are lines of CSV, with these columns")
    where: Repeated = _setting(
        [], "Read only records with field=value, or field!=value. Repeat for several"
    )

    @field_validator("where")
    @classmethod
    def _conditions(cls, conditions: list[str]) -> list[str]:
        for condition in conditions:
            Condition.parse(condition)
        return conditions

    @field_validator("columns")
    @classmethod
    def _distinct_columns(cls, columns: list[str]) -> list[str]:
        if len(set(columns)) < len(columns):
            raise ValueError(f"two columns are named {max(columns, key=columns.count)!r}")
        return columns

    @model_validator(mode="after")
    def _name_and_value(self) -> Self:
        if self.value_field and not self.name_field:
            raise ValueError("--value-field needs --name-field")
        if self.name_field and self.name_field == (self.value_field or "value"):
            raise ValueError("--name-field and --value-field must differ")
        return self


class Service(Group):
    """Worker"""

    record_format: Literal["json", "float32"] = _setting("json", "float32 is raw and little-endian")
    schema_registry: SecretStr | None = _setting(None, "URL of a Confluent Schema Registry")
    schema_registry_auth: SecretStr | None = _setting(None, "user:password for it")
    schema_registry_auth_file: FilePath | None = _setting(None, "File that holds them")
    schema_registry_ca: FilePath | None = _setting(None, "Authority to trust for it")
    schema_registry_cert: FilePath | None = _setting(None, "Client certificate for it")
    schema_registry_key: FilePath | None = _setting(None, "Its private key")
    profile: FilePath | None = _setting(None, "From detect --save-profile, in place of a reference")
    min_reference: int = _setting(200, "Rows needed before calibrating", ge=FEWEST_ROWS)
    pool_size: int = _setting(
        20_000, "Newest reference rows kept, in all and per key", ge=FEWEST_ROWS, le=1_000_000
    )
    quiet_seconds: float = _setting(3, "Pause in the reference that starts a calibration", ge=0)
    recalibrate_seconds: float = _setting(60, "Least time between two versions", ge=0)
    checkpoint_seconds: float = _setting(5, "Most time between two checkpoints", gt=0)
    max_keys: int = _setting(10_000, "Most keys in one partition; others are dead letters", ge=1)
    key_expiry: float = _setting(0, "Forget a key after this many seconds without a record", ge=0)
    silence_after: Annotated[float, BeforeValidator(parse_seconds)] = _setting(
        0, "A stream that sends nothing for this long, as in 30s or 5m, is a change", ge=0
    )
    idle_seconds: float = _setting(300, "A detector idle for this long leaves memory", gt=0)
    detector_memory: float = _setting(
        1000, "Megabytes of detectors kept in memory; the rest wait in Redis", gt=0
    )
    session_timeout: float = _setting(30, "Seconds until a silent worker's partitions move", ge=6)
    stuck_seconds: float = _setting(
        90, "Without headway for this long, though Kafka and Redis answer, /healthz fails", gt=0
    )
    web_port: int | None = _setting(
        None,
        "Of the live page, metrics and probes. Default: 6066, or any if that is taken",
        ge=0,
        le=65535,
    )
    web_host: str = _setting("127.0.0.1", "Address that they are served on")
    web_token: SecretStr | None = _setting(None, "Asked for by the page and the metrics")
    web_token_file: FilePath | None = _setting(None, "File that holds it")

    @model_validator(mode="after")
    def _room_for_a_reference(self) -> Self:
        if self.pool_size < self.min_reference:
            raise ValueError("--pool-size must be at least --min-reference")
        return self


class Client(Connection, Security):
    """What any command needs to reach a pipeline."""


class Settings(Client, Detection, Streams, Records, Service):
    """All of a pipeline's settings."""


_Group = TypeVar("_Group", bound=Group)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def build(kind: type[_Group], values: dict[str, Any]) -> _Group:
    """From the values given and then the environment. Raises a `ValueError` of one line."""
    try:
        return kind(**values)
    except ValidationError as error:
        first = error.errors()[0]
        where = f"{flag(str(first['loc'][0]))}: " if first["loc"] else ""
        raise ValueError(where + first["msg"].removeprefix("Value error, ")) from None
