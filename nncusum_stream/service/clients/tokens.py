"""Tokens for SASL/OAUTHBEARER: from an OIDC provider, or from code of the user's own."""

import asyncio
import base64
import inspect
import json
import pkgutil
import re
import ssl
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPException
from typing import Any, NamedTuple
from urllib.parse import quote_plus, urlencode

from aiokafka.abc import AbstractTokenProvider as AiokafkaProvider
from kafka.net.sasl.oauth import AbstractTokenProvider as KafkaPythonProvider

from nncusum_stream.service.errors import ServiceError
from nncusum_stream.service.settings import Security

# All by judgement.
_RENEWED_AFTER = 0.75  # of a token's life
_UNKNOWN_LIFE = 20  # seconds, for one that does not say
_TIMEOUT = 10  # seconds
_RETRY_SECONDS = 1
_LONGEST_ANSWER = 1 << 20
_MILLISECONDS = 1e11  # a larger time of expiry is in those

_TOKEN = re.compile(r"[\w.~+/-]+=*", re.A)  # RFC 6750


class Token(NamedTuple):
    text: str
    expires: float | None  # in seconds since 1970

    def __repr__(self) -> str:
        return "<token>"


class TokenError(ServiceError, ConnectionError):
    """A `ConnectionError` too, so that Kafka's clients try again."""


class Tokens(KafkaPythonProvider):  # type: ignore[misc]
    """Keeps one token for any number of connections, and renews it before it expires."""

    def __init__(self, fetch: Callable[[], Token], extensions: Mapping[str, str]) -> None:
        self._fetch, self._extensions, self._lock = fetch, dict(extensions), threading.Lock()
        self._text, self._fault = "", ""
        self._renew_at = self._expires = 0.0

    def token(self) -> str:
        """Blocks. While no new one can be had, the old one serves until it expires."""
        with self._lock:
            if time.time() >= self._renew_at:
                self._renew()
            if self._fault and time.time() >= self._expires:
                raise TokenError(f"no token for Kafka: {self._fault}")
            return self._text

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def _renew(self) -> None:
        try:
            text, expires = self._fetch()
            if not (isinstance(text, str) and _TOKEN.fullmatch(text)):
                raise TokenError("what was given is not a bearer token")
        except TokenError as error:
            self._fault, self._renew_at = str(error), time.time() + _RETRY_SECONDS
            return
        now, self._text, self._fault = time.time(), text, ""
        self._expires = min(filter(None, [expires, _expiry_in(text)]), default=now + _UNKNOWN_LIFE)
        self._renew_at = now + _RENEWED_AFTER * (self._expires - now)


class ForAiokafka(AiokafkaProvider):  # type: ignore[misc]
    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens

    async def token(self) -> str:
        return await asyncio.to_thread(self.tokens.token)

    def extensions(self) -> dict[str, str]:
        return self.tokens.extensions()


def tokens_for(settings: Security) -> Tokens:
    if not settings.oauth_provider:
        return Tokens(_ClientCredentials(settings), settings.oauth_extensions)
    try:
        provider = pkgutil.resolve_name(settings.oauth_provider)
        provider = provider() if inspect.isclass(provider) else provider
    except Exception as error:  # the user's code may raise anything
        raise ValueError(
            f"--oauth-provider: cannot load {settings.oauth_provider!r}: {error}"
        ) from None
    return tokens_from(provider, settings.oauth_extensions)


def tokens_from(
    provider: Any, extensions: Mapping[str, str], loop: asyncio.AbstractEventLoop | None = None
) -> Tokens:
    """A function, or an object with a method `token`. A coroutine runs on `loop`, if given."""
    if isinstance(provider, ForAiokafka):
        return provider.tokens
    make = getattr(provider, "token", provider)

    def fetch() -> Token:
        try:
            made = _awaited(made, loop) if inspect.iscoroutine(made := make()) else made
            text, expires = made[:2] if isinstance(made, tuple) else (made, None)
            return Token(text, expires and expires / (1000 if expires > _MILLISECONDS else 1))
        except Exception as error:  # its words may hold a secret, so only its kind is told
            raise TokenError(f"the provider raised {type(error).__name__}") from None

    own = provider.extensions() if callable(getattr(provider, "extensions", None)) else {}
    return Tokens(fetch, {**(own or {}), **extensions})


def _awaited(coroutine: Any, loop: asyncio.AbstractEventLoop | None) -> Any:
    if loop:
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result(_TIMEOUT)
    with ThreadPoolExecutor(1) as thread:  # this one may have a loop that is running
        return thread.submit(asyncio.run, asyncio.wait_for(coroutine, _TIMEOUT)).result()


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """The secret goes only to the address that was given."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class _ClientCredentials:
    """The grant of RFC 6749, section 4.4."""

    def __init__(self, settings: Security) -> None:
        assert (
            settings.oauth_token_url and settings.oauth_client_id and settings.oauth_client_secret
        )
        self._url = settings.oauth_token_url
        self._client = settings.oauth_client_id, settings.oauth_client_secret.get_secret_value()
        wishes = {"scope": settings.oauth_scope, "audience": settings.oauth_audience}
        self._form = {"grant_type": "client_credentials", **{n: v for n, v in wishes.items() if v}}
        context = ssl.create_default_context(cafile=settings.oauth_ca)
        self._opener = urllib.request.build_opener(
            urllib.request.HTTPSHandler(context=context), _NoRedirects
        )

    def __call__(self) -> Token:
        basic = base64.b64encode(":".join(map(quote_plus, self._client)).encode()).decode()
        status, answer = self._post(self._form, {"Authorization": f"Basic {basic}"})
        if status in (400, 401):  # some providers take the client only in the form
            client = dict(zip(("client_id", "client_secret"), self._client, strict=True))
            status, answer = self._post(self._form | client, {})
        if status != 200 or "access_token" not in answer:
            code = re.fullmatch(r"[a-z_]{1,40}", str(answer.get("error", "")))
            raise TokenError(f"{self._url} answered {status} {code[0] if code else 'and no token'}")
        life = str(answer.get("expires_in"))
        return Token(answer["access_token"], time.time() + int(life) if life.isdecimal() else None)

    def _post(self, form: dict[str, str], headers: dict[str, str]) -> tuple[int, dict[str, Any]]:
        request = urllib.request.Request(self._url, urlencode(form).encode(), headers)
        try:
            try:
                reply = self._opener.open(request, timeout=_TIMEOUT)
            except urllib.error.HTTPError as refusal:
                reply = refusal
            with reply:
                return reply.status, _as_object(reply.read(_LONGEST_ANSWER))
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", type(error).__name__)
            raise TokenError(f"cannot reach {self._url}: {cause!s:.200}") from None


def _as_object(data: bytes) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(found := json.loads(data), dict):
            return found
    return {}


def _expiry_in(token: str) -> float | None:
    """Of a JSON Web Token. The broker checks it; this only says when to ask again."""
    with suppress(IndexError, KeyError, TypeError, ValueError):
        return float(_as_object(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"])
    return None
