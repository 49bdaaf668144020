"""Each alarm record, as it is, to a URL."""

from collections.abc import Collection, Sequence

from nncusum_stream.service.notifying.alarm import AlarmRecord
from nncusum_stream.service.notifying.destination import post_json


class Webhook:
    name, slug, folds = "the webhook", "webhook", False

    def __init__(self, url: str) -> None:
        self.url = url

    def send(self, alarms: Sequence[AlarmRecord]) -> None:
        for alarm in alarms:
            post_json(self.url, alarm.value)

    def remind(self, standing: Collection[AlarmRecord]) -> Collection[AlarmRecord]:
        return ()
