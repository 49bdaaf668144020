"""`worker`: the pipeline in a Faust app of our own."""

import asyncio
import gc
import logging
import signal
import tempfile
from typing import Any

import faust
from faust.auth import OAuthCredentials
from threadpoolctl import threadpool_limits

from nncusum_stream.service.clients.connections import tls_context
from nncusum_stream.service.clients.tokens import ForAiokafka, tokens_for
from nncusum_stream.service.errors import ServiceError
from nncusum_stream.service.pipeline import Pipeline
from nncusum_stream.service.settings import Settings

log = logging.getLogger(__name__)

_STOP_SECONDS = 20


def run(settings: Settings) -> None:
    """Work until SIGTERM or Ctrl-C. Raises `ServiceError` if it cannot start or go on."""
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(_serve(settings, scratch))


async def _serve(settings: Settings, scratch: str) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    app = _app(settings, scratch)
    pipeline = Pipeline(app, settings, serves=True)
    await pipeline.connect()
    threadpool_limits(1)  # a worker is one core's work, and several may share a machine
    gc.freeze()  # or every collection would go through all that was imported
    gc.set_threshold(20_000)
    log.info("Joining the group %s at %s", settings.name, ",".join(settings.broker))

    async def work() -> None:
        await app.start()
        await app.wait_until_stopped()

    working, stopping = asyncio.create_task(work()), asyncio.create_task(stop.wait())
    while not (working.done() or stopping.done() or app.crashed):
        await asyncio.wait([working, stopping], timeout=0.5, return_when=asyncio.FIRST_COMPLETED)
    fault = app.crash_reason or (working.exception() if working.done() else None)
    await asyncio.wait([asyncio.create_task(app.stop())], timeout=_STOP_SECONDS)
    if fault or not stop.is_set():
        raise ServiceError(f"the worker stopped: {fault!r}")
    if pipeline.saved_at_stop:
        log.info("Stopped after a checkpoint")
    else:
        log.warning("Stopped without a last checkpoint; unsaved records will be read again")


def _app(settings: Settings, scratch: str) -> faust.App:
    context, timeout = tls_context(settings), settings.session_timeout
    credentials: Any = context and faust.SSLCredentials(context)
    if settings.uses_oauth:
        credentials = OAuthCredentials(
            oauth_cb=ForAiokafka(tokens_for(settings)), ssl_context=context
        )
    elif settings.sasl_password:
        credentials = faust.SASLCredentials(
            username=settings.sasl_username,
            password=settings.sasl_password.get_secret_value(),
            mechanism=settings.sasl_mechanism,
            ssl_context=context,
        )
    return faust.App(
        settings.name,
        broker=[f"kafka://{broker}" for broker in settings.broker],
        broker_credentials=credentials,
        broker_session_timeout=timeout,
        broker_heartbeat_interval=min(timeout / 6, 2),
        broker_request_timeout=timeout + 10,
        broker_rebalance_timeout=timeout,
        broker_max_poll_records=None,
        consumer_metadata_max_age_ms=10_000,  # how soon added partitions are noticed
        producer_request_timeout=15,
        datadir=scratch,
        table_standby_replicas=0,  # or the assignor may leave a worker without partitions
        topic_disable_leader=True,
        web_enabled=False,
    )
