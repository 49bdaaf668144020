"""This module checks the Faust app that hosts the pipeline, and reuses its Kafka settings."""

import asyncio
from typing import Any

import faust
from faust.transport.drivers.aiokafka import credentials_to_aiokafka_auth
from faust.types.enums import ProcessingGuarantee

from nncusum_stream.service.clients.tokens import tokens_from


def check_host(app: faust.App) -> None:
    """Raise `ValueError`, naming each setting that would break a guarantee."""
    conf = app.conf
    guarantee: Any = conf.processing_guarantee
    faults = {
        "producer_acks must be -1, or an alarm can be lost with a broker": conf.producer_acks != -1,
        "consumer_auto_offset_reset must be 'earliest', or observations can be skipped": (
            conf.consumer_auto_offset_reset != "earliest"
        ),
        "processing_guarantee must be 'at_least_once': checkpoints in Redis cannot join a"
        " Kafka transaction": guarantee is not ProcessingGuarantee.AT_LEAST_ONCE,
        "stream_buffer_maxsize must be at least 16": conf.stream_buffer_maxsize < 16,
    }
    if broken := [fault for fault, applies in faults.items() if applies]:
        raise ValueError(f"nncusum-stream cannot run in the app {conf.id}: {'; '.join(broken)}")


def host_connection(app: faust.App) -> dict[str, Any]:
    """Return the app's brokers and credentials for kafka-python. Call this on the app's loop."""
    conf = app.conf
    servers = [
        f"{url.raw_authority}{'' if url.explicit_port else ':9092'}" for url in conf.broker_consumer
    ]
    auth = dict(credentials_to_aiokafka_auth(conf.broker_credentials, conf.ssl_context))
    if provider := auth.get("sasl_oauth_token_provider"):
        auth["sasl_oauth_token_provider"] = tokens_from(provider, {}, asyncio.get_running_loop())
    return {"bootstrap_servers": servers, **auth}
