"""Reaching Kafka and Redis, with one clear line for whatever goes wrong."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from nncusum_stream.service.errors import ServiceError
from nncusum_stream.service.settings import Client


def tls_context(settings: Client) -> ssl.SSLContext | None:
    """Certificates and host names are always verified."""
    if not (settings.tls or settings.tls_ca or settings.tls_cert):
        return None
    try:
        context = ssl.create_default_context(cafile=settings.tls_ca)
        if settings.tls_cert:
            context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except ssl.SSLError as error:
        raise ValueError(f"the --tls files must be PEM, with no passphrase: {error}") from None
    return context


def kafka_options(settings: Client) -> dict[str, Any]:
    """For any of kafka-python's clients."""
    context = tls_context(settings)
    options: dict[str, Any] = {
        "bootstrap_servers": settings.broker,
        "client_id": "nncusum-stream",
        "bootstrap_timeout_ms": 10_000 if settings.sasl_password else 5000,
        "reconnect_backoff_max_ms": 2000,
        "security_protocol": "SSL" if context else "PLAINTEXT",
        "ssl_context": context,
    }
    if settings.sasl_password:
        options.update(
            security_protocol=f"SASL_{options['security_protocol']}",
            sasl_mechanism=settings.sasl_mechanism,
            sasl_plain_username=settings.sasl_username,
            sasl_plain_password=settings.sasl_password.get_secret_value(),
        )
    return options


def redis_address(settings: Client) -> str:
    parts = urlsplit(settings.redis.get_secret_value())
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def connect_redis(settings: Client) -> redis.Redis:
    """Raises `ServiceError` unless the store answers."""
    url = settings.redis.get_secret_value()
    # A write that timed out may have happened, so only the caller can tell what to do next.
    options: dict[str, Any] = {"retry": Retry(NoBackoff(), 0), "protocol": 2}
    if settings.redis_password:
        options["password"] = settings.redis_password.get_secret_value()
    files = settings.redis_ca, settings.redis_cert, settings.redis_key
    if url.startswith("rediss:"):
        names = "ssl_ca_certs", "ssl_certfile", "ssl_keyfile"
        options |= {name: str(file) for name, file in zip(names, files, strict=True) if file}
        options |= {"ssl_cert_reqs": "required", "ssl_check_hostname": True}
    elif any(files):
        raise ValueError("--redis-ca, --redis-cert and --redis-key need a rediss:// URL")
    store = redis.Redis.from_url(url, socket_connect_timeout=5, socket_timeout=20, **options)
    with redis_errors(settings):
        store.ping()
    return store


@contextmanager
def redis_errors(settings: Client) -> Iterator[None]:
    try:
        yield
    except redis.RedisError as error:
        what = (
            "cannot reach"
            if isinstance(error, redis.ConnectionError | redis.TimeoutError)
            else "refused by"
        )
        if isinstance(error, redis.AuthenticationError):
            what = "wrong user or password for"
        elif (
            isinstance(error, redis.OutOfMemoryError)
            or "OOM" in str(error)
            or "maxmemory" in str(error)
        ):
            raise ServiceError(f"Redis at {redis_address(settings)} is full") from None
        cause = str(error).partition(" caused error: ")[2] or str(error)  # omit a command's values
        raise ServiceError(f"{what} Redis at {redis_address(settings)}: {cause:.200}") from None
