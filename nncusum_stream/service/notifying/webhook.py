"""A webhook receives each alarm record unchanged, as the body of a POST."""

from nncusum_stream.service.notifying.destination import Destination, Message
from nncusum_stream.service.notifying.http import post_json


class Webhook(Destination):
    name = "the webhook"
    slug = "webhook"

    def __init__(self, url: str) -> None:
        self.url = url

    def send(self, message: Message) -> None:
        post_json(self.url, message.alarms[0].value)
