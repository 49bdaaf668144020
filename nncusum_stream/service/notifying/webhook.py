"""A webhook receives each alarm record unchanged, as the body of a POST."""

from collections.abc import Sequence

from nncusum_stream.service.notifying.alarm import AlarmRecord
from nncusum_stream.service.notifying.destination import Destination, post_json


class Webhook(Destination):
    name = "the webhook"
    slug = "webhook"

    def __init__(self, url: str) -> None:
        self.url = url

    def send(self, alarms: Sequence[AlarmRecord]) -> None:
        for alarm in alarms:
            post_json(self.url, alarm.value)
