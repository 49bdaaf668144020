"""A destination is somewhere that alarms are sent. Those on HTTP share `post_json`."""

import base64
import urllib.error
import urllib.request
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from http.client import HTTPException
from typing import Any
from urllib.parse import unquote, urlsplit

from nncusum_stream.service.notifying.alarm import AlarmRecord

_TIMEOUT_SECONDS = 10  # by judgement
_REJECTION_STATUSES = 400, 413, 422  # HTTP's statuses that may concern this one body alone


class UndeliveredError(Exception):
    """An alarm could not be delivered. The message never holds the URL, which may be secret."""


class RejectedError(UndeliveredError):
    """The destination answered, and refused this request."""


class Destination(ABC):
    name: str  # for the log
    slug: str  # for the name of its consumer group
    url: str
    takes_batches = False  # whether alarms that come close together are sent as one message

    @abstractmethod
    def send(self, alarms: Sequence[AlarmRecord]) -> None:
        """Deliver the alarms, or raise `UndeliveredError`."""

    def refresh(self, open_changes: Collection[AlarmRecord]) -> Collection[AlarmRecord]:
        """Repeat the open changes, if the destination needs that. Return any that have ended."""
        return ()


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """This handler refuses redirects, which would turn a POST into a GET and lose the alarm."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def post_json(url: str, body: bytes) -> None:
    """POST a body, or raise `UndeliveredError`. A URL's login is sent as basic authentication."""
    parts = urlsplit(url)
    headers = {"Content-Type": "application/json"}
    if parts.username:
        login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
        headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
    address = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    request = urllib.request.Request(address, body, headers)
    try:
        urllib.request.build_opener(_NoRedirects).open(request, timeout=_TIMEOUT_SECONDS).close()
    except urllib.error.HTTPError as refusal:
        refusal.close()
        kind = RejectedError if refusal.code in _REJECTION_STATUSES else UndeliveredError
        raise kind(f"it answers {refusal.code}") from None
    except (OSError, HTTPException, UnicodeError) as error:
        cause = getattr(error, "reason", error)
        raise UndeliveredError(getattr(cause, "strerror", None) or type(cause).__name__) from None
