"""What a relay needs of a destination, and posting JSON to one."""

import base64
import urllib.error
import urllib.request
from collections.abc import Collection, Sequence
from http.client import HTTPException
from typing import Any, Protocol
from urllib.parse import unquote, urlsplit

from nncusum_stream.service.notifying.alarm import AlarmRecord

_TIMEOUT = 10  # seconds. By judgement
_ABOUT_THE_BODY = 400, 413, 422  # statuses that may be for this alarm alone


class UndeliveredError(Exception):
    """Its text never holds the URL."""


class RejectedError(UndeliveredError):
    """The destination is there, and will not take this."""


class Destination(Protocol):
    name: str  # for the log
    slug: str  # for its consumer group
    url: str
    folds: bool  # whether it takes alarms that come close together at once, or each by itself

    def send(self, alarms: Sequence[AlarmRecord]) -> None:
        """Raises `UndeliveredError`."""

    def remind(self, standing: Collection[AlarmRecord]) -> Collection[AlarmRecord]:
        """Now and then, of the changes that have not ended. Returns those found to be over."""


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """One would turn a POST into a GET, and its success would lose the alarm."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def post_json(url: str, body: bytes) -> None:
    """A user and password in the URL are sent as basic authentication."""
    parts, headers = urlsplit(url), {"Content-Type": "application/json"}
    if parts.username:
        login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
        headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
    address = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    request = urllib.request.Request(address, body, headers)
    try:
        urllib.request.build_opener(_NoRedirects).open(request, timeout=_TIMEOUT).close()
    except urllib.error.HTTPError as refusal:
        refusal.close()
        kind = RejectedError if refusal.code in _ABOUT_THE_BODY else UndeliveredError
        raise kind(f"it answers {refusal.code}") from None
    except (OSError, HTTPException, UnicodeError) as error:
        cause = getattr(error, "reason", error)
        raise UndeliveredError(getattr(cause, "strerror", None) or type(cause).__name__) from None
