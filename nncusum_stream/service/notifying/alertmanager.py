"""An alert in Prometheus's Alertmanager that fires from a change until its recovery."""

import time
from collections.abc import Collection, Sequence
from typing import Any
from urllib.parse import urlsplit

import msgspec

from nncusum_stream.formats.sentences import iso_time, severity
from nncusum_stream.service.notifying.alarm import AlarmRecord
from nncusum_stream.service.notifying.destination import post_json
from nncusum_stream.service.notifying.lookup import Lookup

_ROUTE = "/api/v2/alerts"

# By judgement.
_FIRES_FOR = 86_400_000  # milliseconds without a reminder, so that our downtime resolves nothing
_SKEW = 5000  # milliseconds by which its clock may be behind ours
_AT_ONCE = 500


class Alertmanager:
    name, slug, folds = "Alertmanager", "alertmanager", False

    def __init__(self, url: str, pipeline: str, lookup: Lookup) -> None:
        parts = urlsplit(url)
        self.url = parts._replace(
            path=parts.path.rstrip("/").removesuffix(_ROUTE) + _ROUTE
        ).geturl()
        self._pipeline, self._lookup = pipeline, lookup

    def send(self, alarms: Sequence[AlarmRecord]) -> None:
        self._post([self._alert(alarm, alarm.is_change) for alarm in alarms])

    def remind(self, standing: Collection[AlarmRecord]) -> Collection[AlarmRecord]:
        """It forgets its alerts when it restarts."""
        over = self._lookup.ended(standing)
        ids = {alarm.id for alarm in over}
        self._post([self._alert(alarm, alarm.id not in ids) for alarm in standing])
        return over

    def _post(self, alerts: list[dict[str, Any]]) -> None:
        for first in range(0, len(alerts), _AT_ONCE):
            post_json(self.url, msgspec.json.encode(alerts[first : first + _AT_ONCE]))

    def _alert(self, alarm: AlarmRecord, is_firing: bool) -> dict[str, Any]:
        """An alert is known by its labels, so they are the same for all of a stream's alarms."""
        past, subject = int(1000 * time.time()) - _SKEW, alarm.subject
        labels = {
            "alertname": "NncusumSilence" if subject.is_silence else "NncusumChange",
            "pipeline": self._pipeline,
            "partition": str(subject.partition),
            "key": subject.key,
        }
        annotations = {
            "summary": alarm.summary,
            "description": "\n".join(alarm.movements),
            "severity": severity(alarm.fields),
            "id": alarm.id,
        }
        began = min(alarm.fields["timestamp"] or past, past)
        return {
            "labels": {name: text for name, text in labels.items() if text},
            "annotations": {name: text for name, text in annotations.items() if text},
            "startsAt": iso_time(began) or iso_time(past),
            "endsAt": iso_time(past + _FIRES_FOR * is_firing),
            "generatorURL": alarm.link(self._lookup.page()),
        }
