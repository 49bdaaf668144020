"""A pager receives each alarm alone, under its incident's key, and resolves it at the recovery."""

import hashlib

import msgspec
from apprise import Apprise
from apprise.plugins.opsgenie import OPSGENIE_API_LOOKUP

from nncusum_stream.formats.alarm_records import AlarmRecord
from nncusum_stream.service.notifying.chat import AppriseUrl, Chat
from nncusum_stream.service.notifying.destination import Message
from nncusum_stream.service.notifying.http import post_json
from nncusum_stream.service.notifying.lookup import RedisLookup
from nncusum_stream.service.notifying.wording import link


class PagerDuty(Chat):
    takes_batches = False

    def send(self, message: Message) -> None:
        [alarm] = message.alarms
        self._service.action = "trigger" if alarm.is_change else "resolve"
        self._service.dedup = _incident_key(self._pipeline, alarm)
        self._service.click = link(alarm, self._lookup.page())
        super().send(message)


class Opsgenie(Chat):
    takes_batches = False

    def send(self, message: Message) -> None:
        """Open an alert, or close it by its alias. Apprise closes only those that it remembers."""
        [alarm] = message.alarms
        service = self._service
        service.alias = _incident_key(self._pipeline, alarm)
        if alarm.is_change:
            super().send(message)
            return
        alerts = OPSGENIE_API_LOOKUP[service.region_name]
        body = msgspec.json.encode({"source": "nncusum-stream", "note": self._words(message).body})
        login = {"Authorization": f"GenieKey {service.apikey}"}
        post_json(f"{alerts}/{service.alias}/close?identifierType=alias", body, login)


def apprise_destination(url: str, number: int, pipeline: str, lookup: RedisLookup) -> Chat:
    """Return the destination for the --to URL of this number, or raise `ValueError`."""
    if (service := Apprise.instantiate(url)) is None:
        raise ValueError(f"--to: Apprise does not understand URL number {number}")
    pagers: dict[str, type[Chat]] = {"NotifyPagerDuty": PagerDuty, "NotifyOpsgenie": Opsgenie}
    kind = pagers.get(type(service).__name__, Chat)
    return kind(AppriseUrl(url, number, service), pipeline, lookup)


def _incident_key(pipeline: str, alarm: AlarmRecord) -> str:
    """Return a hash, since an id may be longer than a key may be, and is part of a URL."""
    return hashlib.sha256(f"{pipeline} {alarm.fields['incident']}".encode()).hexdigest()
