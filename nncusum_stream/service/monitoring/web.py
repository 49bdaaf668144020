"""The live page, metrics and probes. Everything here only reads."""

import asyncio
import hmac
import ipaddress
import logging
import time
from base64 import b64decode
from collections import Counter
from contextlib import suppress
from importlib.resources import files
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from nncusum_stream.detection.storage.envelope import DamagedError, NewerFormatError
from nncusum_stream.formats.sentences import movement
from nncusum_stream.service.context import Context
from nncusum_stream.service.errors import ServiceError
from nncusum_stream.service.monitoring.status import read_status

log = logging.getLogger(__name__)

USUAL_PORT = 6066
_SHOWN = 50
_PROBES = "/healthz", "/readyz"
_ASSETS = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Site:
    def __init__(self, context: Context) -> None:
        self._context, self._lock = context, asyncio.Lock()
        self._status: dict[str, Any] = {}
        self._fresh_until = 0.0
        application = web.Application(middlewares=[self._guard])
        routes = {"/status": self._page_of_status, "/metrics": self._metrics}
        routes |= dict.fromkeys(_ASSETS, self._asset) | dict.fromkeys(_PROBES, self._probe)
        application.add_routes(web.get(path, handler) for path, handler in routes.items())
        self._runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)

    async def start(self, port: int | None) -> None:
        settings = self._context.settings
        await self._runner.setup()
        for attempt in (USUAL_PORT, 0) if port is None else (port,):
            try:
                await web.TCPSite(self._runner, settings.web_host, attempt).start()
                break
            except OSError as error:
                if port is not None or not attempt:
                    raise ValueError(
                        f"cannot serve on {settings.web_host}:{attempt}: {error}"
                    ) from None
        log.info(
            "The live page is at http://%s:%d/", settings.web_host, self._runner.addresses[0][1]
        )
        if not settings.web_token and not _is_loopback(settings.web_host):
            log.warning("Anyone who can reach that address can read it: set --web-token")

    async def stop(self) -> None:
        await self._runner.cleanup()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        settings = self._context.settings
        if request.path in _PROBES:
            pass
        elif settings.web_token:
            if not hmac.compare_digest(
                _token_in(request), settings.web_token.get_secret_value().encode()
            ):
                asking = {
                    "WWW-Authenticate": 'Basic realm="nncusum-stream: the token is the password"'
                }
                raise web.HTTPUnauthorized(headers=asking)
        elif _is_loopback(settings.web_host) and not _is_loopback(request.url.host or ""):
            # Or any web site could read this one, by pointing its own name at loopback.
            raise web.HTTPForbidden(text="Use 127.0.0.1 or localhost, or set --web-token")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def _asset(self, request: web.Request) -> web.Response:
        name, kind = _ASSETS[request.path]
        text = (files(__package__) / "page" / name).read_text("utf-8")
        return web.Response(text=text, content_type=kind)

    async def _metrics(self, request: web.Request) -> web.Response:
        body = generate_latest(self._context.health.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _probe(self, request: web.Request) -> web.Response:
        """A restart may mend a stuck worker but not a lost Redis, so only readiness sees that."""
        health = self._context.health
        faults = list(health.stuck)
        if request.path == "/readyz":
            faults += ["not in the consumer group yet"] * (not health.joined)
            faults += ["holding back; see the log"] * bool(health.troubles)
        return web.Response(text="\n".join(faults or ["ok"]) + "\n", status=503 if faults else 200)

    async def _page_of_status(self, request: web.Request) -> web.Response:
        """As `status --json`, cut to the first streams whose key holds the text `find`."""
        context = self._context
        async with self._lock:  # however many people watch, Redis is read at a bounded rate
            if (started := time.monotonic()) >= self._fresh_until:
                try:
                    self._status = await asyncio.to_thread(
                        read_status, context.settings, context.redis, context.cluster
                    )
                except (ServiceError, DamagedError, NewerFormatError) as error:
                    return web.json_response({"error": str(error)}, status=503)
                self._fresh_until = started + max(0.5, 10 * (time.monotonic() - started))
        status, text = self._status, request.query.get("find", "").casefold()
        streams = [
            s
            for s in status["streams"]
            if text in (s["key"] or f"partition {s['partition']}").casefold()
        ]
        page = {
            **status,
            "states": Counter(stream["state"] for stream in status["streams"]),
            "streams": streams[:_SHOWN],
            "found": len(streams),
            "alarms": [
                {**a, "movements": list(map(movement, a["features"]))} for a in status["alarms"]
            ],
            "troubles": sorted(set(context.health.troubles.values())),
        }
        return web.Response(body=msgspec.json.encode(page), content_type="application/json")


def _token_in(request: web.Request) -> bytes:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            return b64decode(given).partition(b":")[2]
    return given.encode(errors="replace") if scheme.lower() == "bearer" else b""


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
