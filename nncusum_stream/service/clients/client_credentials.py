"""This module fetches a token with OAuth's client credentials grant (RFC 6749, section 4.4).

The secret goes only to the configured address, so redirects are not followed. An error repeats
only the status and the error code of a reply, since the rest might echo the secret.
"""

import io
import re
import ssl
import time
from contextlib import suppress
from typing import Any

import requests
import urllib3
from authlib.integrations.base_client import OAuthError
from authlib.integrations.requests_client import OAuth2Session
from requests.adapters import HTTPAdapter

from nncusum_stream.service.errors import TokenError
from nncusum_stream.service.settings import Security

_MAX_REPLY_BYTES = 1 << 20  # bounds memory
_HTTP_ERRORS = requests.RequestException, urllib3.exceptions.HTTPError


class ClientCredentials:
    """A ClientCredentials fetches tokens from the endpoint that the settings name."""

    def __init__(self, settings: Security, timeout: float) -> None:
        assert settings.oauth_client_secret
        self._settings = settings
        self._secret = settings.oauth_client_secret
        self._timeout = timeout
        self._tls = ssl.create_default_context(cafile=settings.oauth_ca)

    def fetch(self) -> tuple[str, float | None]:
        """Return a new token, and the Unix time of its expiry if known. Raise `TokenError`."""
        with suppress(_BadClientError):  # some providers take the credentials only in the form
            return self._exchange("client_secret_basic")
        return self._exchange("client_secret_post")

    def _exchange(self, auth_method: str) -> tuple[str, float | None]:
        settings = self._settings
        url = settings.oauth_token_url
        secret = self._secret.get_secret_value()
        try:
            with OAuth2Session(settings.oauth_client_id, secret, auth_method) as session:
                session.mount("https://", _Transport(self._tls))
                session.mount("http://", _Transport(self._tls))
                session.register_compliance_hook("access_token_response", _check_reply)
                token = session.fetch_token(
                    url,
                    grant_type="client_credentials",
                    scope=settings.oauth_scope,
                    audience=settings.oauth_audience,
                    timeout=self._timeout,
                    allow_redirects=False,
                )
        except _HTTP_ERRORS as error:
            raise TokenError(f"cannot reach {url}: {_root_cause(error):.200}") from None
        except (OAuthError, ValueError, TypeError, OverflowError):
            raise TokenError(f"{url} sent a malformed reply") from None
        lifetime = str(token.get("expires_in"))
        return token["access_token"], time.time() + int(lifetime) if lifetime.isdecimal() else None


class _BadClientError(TokenError):
    """The endpoint gave a status that may mean `invalid_client` (RFC 6749, section 5.2)."""


class _Transport(HTTPAdapter):
    """This adapter limits the size of a reply, and trusts only the authorities of one context.

    By default, requests would trust its own bundle of authorities in place of the system's.
    """

    def __init__(self, tls: ssl.SSLContext) -> None:
        super().__init__()
        self._tls = tls

    def build_connection_pool_key_attributes(self, *arguments: Any, **options: Any) -> Any:
        host, _ = super().build_connection_pool_key_attributes(*arguments, **options)
        return host, {"ssl_context": self._tls, "cert_reqs": "CERT_REQUIRED"}

    def cert_verify(self, *_: Any, **__: Any) -> None:
        """Add no authorities to the context, which verifies the certificate and the host name."""

    def send(self, *arguments: Any, **options: Any) -> requests.Response:
        reply = super().send(*arguments, **options)
        with reply.raw as body:
            reply.raw = io.BytesIO(body.read(_MAX_REPLY_BYTES, decode_content=True))
        return reply


def _check_reply(reply: requests.Response) -> requests.Response:
    """Raise `TokenError` unless the reply holds a token."""
    fields = {}
    with suppress(ValueError, TypeError):
        fields = {**reply.json()}
    if reply.status_code == 200 and "access_token" in fields:
        return reply
    code = re.fullmatch(r"[a-z_]{1,40}", str(fields.get("error", "")))
    kind = _BadClientError if reply.status_code in (400, 401) else TokenError
    raise kind(f"{reply.url} answered {reply.status_code} {code[0] if code else 'and no token'}")


def _root_cause(error: BaseException) -> str:
    """Describe why a request failed, in words that cannot come from the server."""
    while isinstance(error, _HTTP_ERRORS) and error.__context__:
        error = error.__context__
    is_from_system = isinstance(error, OSError) and not isinstance(error, _HTTP_ERRORS)
    return str(error) if is_from_system else type(error).__name__
