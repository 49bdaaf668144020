"""Prometheus's Alertmanager receives an alert that fires from a change until its recovery."""

import time
from collections.abc import Collection, Sequence
from typing import Any
from urllib.parse import urlsplit

import msgspec

from nncusum_stream.formats.sentences import format_severity, iso_time
from nncusum_stream.service.notifying.alarm import AlarmRecord
from nncusum_stream.service.notifying.destination import Destination, post_json
from nncusum_stream.service.notifying.lookup import RedisLookup

_ROUTE = "/api/v2/alerts"

# All by judgement.
_ALERT_LIFETIME_MS = 86_400_000  # without a refresh. It is long so that downtime resolves nothing
_MAX_CLOCK_SKEW_MS = 5000  # by which Alertmanager's clock may be behind this one
_MAX_ALERTS_PER_POST = 500


class Alertmanager(Destination):
    name = "Alertmanager"
    slug = "alertmanager"

    def __init__(self, url: str, pipeline: str, lookup: RedisLookup) -> None:
        parts = urlsplit(url)
        path = parts.path.rstrip("/").removesuffix(_ROUTE) + _ROUTE
        self.url = parts._replace(path=path).geturl()
        self._pipeline = pipeline
        self._lookup = lookup

    def send(self, alarms: Sequence[AlarmRecord]) -> None:
        self._post([self._alert(alarm, alarm.is_change) for alarm in alarms])

    def refresh(self, open_changes: Collection[AlarmRecord]) -> Collection[AlarmRecord]:
        """Post the alerts again, since a restart forgets them, and resolve any that have ended."""
        ended = self._lookup.ended(open_changes)
        ended_ids = {alarm.id for alarm in ended}
        self._post([self._alert(alarm, alarm.id not in ended_ids) for alarm in open_changes])
        return ended

    def _post(self, alerts: list[dict[str, Any]]) -> None:
        for first in range(0, len(alerts), _MAX_ALERTS_PER_POST):
            post_json(self.url, msgspec.json.encode(alerts[first : first + _MAX_ALERTS_PER_POST]))

    def _alert(self, alarm: AlarmRecord, is_firing: bool) -> dict[str, Any]:
        """Build an alert. Its labels identify it, so a change and its recovery have the same."""
        past = int(1000 * time.time()) - _MAX_CLOCK_SKEW_MS
        subject = alarm.subject
        labels = {
            "alertname": "NncusumSilence" if subject.is_silence else "NncusumChange",
            "pipeline": self._pipeline,
            "partition": str(subject.partition),
            "key": subject.key,
        }
        annotations = {
            "summary": alarm.summary,
            "description": "\n".join(alarm.details),
            "severity": format_severity(alarm.fields),
            "id": alarm.id,
        }
        began = min(alarm.fields["timestamp"] or past, past)
        return {
            "labels": {name: text for name, text in labels.items() if text},
            "annotations": {name: text for name, text in annotations.items() if text},
            "startsAt": iso_time(began) or iso_time(past),
            "endsAt": iso_time(past + _ALERT_LIFETIME_MS if is_firing else past),
            "generatorURL": alarm.link(self._lookup.page()),
        }
