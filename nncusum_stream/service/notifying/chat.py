"""This module sends to the --to URLs through Apprise: chat, mail, PagerDuty and Opsgenie."""

import hashlib
from typing import Any

import msgspec
from apprise import Apprise, NotifyFormat, NotifyType, OverflowMode, URLBase
from apprise.plugins.base import _delivery_tracker
from apprise.plugins.opsgenie import OPSGENIE_API_LOOKUP

from nncusum_stream.formats.alarm_records import AlarmRecord
from nncusum_stream.service.notifying.destination import Destination, Message, UnexplainedError
from nncusum_stream.service.notifying.http import READ_SECONDS, post_json, recording_failures
from nncusum_stream.service.notifying.lookup import RedisLookup
from nncusum_stream.service.notifying.wording import Notification, link, notification


class Chat(Destination):
    """A Chat is a chat or mail service. It receives one message for each batch of alarms."""

    takes_batches = True

    def __init__(self, url: str, number: int, service: Any, lookup: RedisLookup) -> None:
        """`service` is Apprise's plugin. The URL is secret, so logs name it by its `number`."""
        self.url = url
        self.name = f"--to number {number}"
        self.slug = f"to-{number}"
        self._service = service
        self._lookup = lookup
        # The URL's own choices stand. Apprise's defaults wait 4 seconds, and send any length.
        if service.socket_read_timeout == URLBase.socket_read_timeout:
            service.socket_read_timeout = READ_SECONDS
        if service.overflow_mode == OverflowMode.UPSTREAM:
            service.overflow_mode = OverflowMode.TRUNCATE

    def send(self, message: Message) -> None:
        title, body = self._notification(message)
        has_change = any(alarm.is_change for alarm in message.alarms)
        kind = NotifyType.WARNING if has_change else NotifyType.SUCCESS
        # Apprise's plugins note here each channel or address that has the message, and skip those.
        token = _delivery_tracker.set(message.reached)
        try:
            with recording_failures() as failures:
                is_sent = self._service.notify(body, title, kind, body_format=NotifyFormat.TEXT)
        except Exception as error:  # a plugin may raise anything, and its text may hold the URL
            raise UnexplainedError(f"Apprise raised {type(error).__name__}") from None
        finally:
            _delivery_tracker.reset(token)
        if not is_sent:
            unknown = UnexplainedError("Apprise could not send it; `apprise -vv` says why")
            raise max(failures, key=lambda failure: failure.retry_after, default=unknown)

    def _notification(self, message: Message) -> Notification:
        limit = self._service.body_maxlen
        return notification(self._lookup.pipeline, message.alarms, self._lookup.page(), limit)


class PagerDuty(Chat):
    """PagerDuty receives each alarm alone, and a recovery resolves its incident."""

    takes_batches = False

    def send(self, message: Message) -> None:
        [alarm] = message.alarms
        self._service.action = "trigger" if alarm.is_change else "resolve"
        self._service.dedup = _incident_key(self._lookup.pipeline, alarm)
        self._service.click = link(alarm, self._lookup.page())
        super().send(message)


class Opsgenie(Chat):
    """Opsgenie receives each alarm alone, and a recovery closes its alert."""

    takes_batches = False

    def send(self, message: Message) -> None:
        """Open an alert, or close it by its alias. Apprise closes only those that it remembers."""
        [alarm] = message.alarms
        service = self._service
        service.alias = _incident_key(self._lookup.pipeline, alarm)
        if alarm.is_change:
            super().send(message)
            return
        alerts = OPSGENIE_API_LOOKUP[service.region_name]
        note = self._notification(message).body
        body = msgspec.json.encode({"source": "nncusum-stream", "note": note})
        login = {"Authorization": f"GenieKey {service.apikey}"}
        post_json(f"{alerts}/{service.alias}/close?identifierType=alias", body, login)


def apprise_destination(url: str, number: int, lookup: RedisLookup) -> Chat:
    """Return the destination for the --to URL of this number, or raise `ValueError`."""
    if (service := Apprise.instantiate(url)) is None:
        raise ValueError(f"--to: Apprise does not understand URL number {number}")
    pagers: dict[str, type[Chat]] = {"NotifyPagerDuty": PagerDuty, "NotifyOpsgenie": Opsgenie}
    return pagers.get(type(service).__name__, Chat)(url, number, service, lookup)


def _incident_key(pipeline: str, alarm: AlarmRecord) -> str:
    """Return a hash, since an id may be longer than a key may be, and is part of a URL."""
    return hashlib.sha256(f"{pipeline} {alarm.fields['incident']}".encode()).hexdigest()
