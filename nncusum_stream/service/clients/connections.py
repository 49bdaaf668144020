"""This module builds the TLS and SASL options for Kafka's clients from the settings."""

import ssl
from typing import Any

from nncusum_stream.service.clients.tokens import tokens_for
from nncusum_stream.service.errors import RETRY_SECONDS
from nncusum_stream.service.settings import Client


def tls_context(settings: Client) -> ssl.SSLContext | None:
    """Return a context that verifies certificates and host names, or None without TLS."""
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
    """Return the connection options for any of kafka-python's clients."""
    context = tls_context(settings)
    transport = "SSL" if context else "PLAINTEXT"
    options: dict[str, Any] = {
        "bootstrap_servers": settings.broker,
        "client_id": "nncusum-stream",
        # By judgement. A login takes further round trips.
        "bootstrap_timeout_ms": 10_000 if settings.uses_sasl else 5000,
        "reconnect_backoff_max_ms": 1000 * RETRY_SECONDS,
        "security_protocol": f"SASL_{transport}" if settings.uses_sasl else transport,
        "ssl_context": context,
    }
    if settings.uses_oauth:
        options.update(sasl_mechanism="OAUTHBEARER", sasl_oauth_token_provider=tokens_for(settings))
    elif settings.sasl_password:
        options.update(
            sasl_mechanism=settings.sasl_mechanism,
            sasl_plain_username=settings.sasl_username,
            sasl_plain_password=settings.sasl_password.get_secret_value(),
        )
    return options
