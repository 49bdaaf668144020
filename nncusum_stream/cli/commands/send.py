"""`send`: rows into a topic."""

import json
import math
import uuid
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any, NamedTuple, Self

import msgspec
from kafka import KafkaProducer

from nncusum_stream.cli.arguments import Send
from nncusum_stream.cli.inputs import check_key, say_notes
from nncusum_stream.cli.terminal import progress_bar, say
from nncusum_stream.formats.extraction import RowExtractor
from nncusum_stream.formats.files import RowFile
from nncusum_stream.formats.records import ROW_HEADER
from nncusum_stream.service.clients.cluster import Cluster, kafka_errors
from nncusum_stream.service.clients.connections import kafka_options
from nncusum_stream.service.partitions.references import STRETCH_HEADER
from nncusum_stream.service.profiles.from_settings import extractor_for
from nncusum_stream.service.settings import Client
from nncusum_stream.tabular.labels import is_of_readings
from nncusum_stream.tabular.rows import Row

_MOST_UNACKNOWLEDGED = 5000


class Message(NamedTuple):
    key: str | None
    value: bytes
    is_row: bool  # as `ROW_HEADER` says

    @classmethod
    def of_row(cls, key: str | None, row: Row) -> Self:
        return cls(key, _encoded(row), True)


class Sender:
    def __init__(self, settings: Client) -> None:
        self._settings = settings
        with kafka_errors(settings):
            self._producer = KafkaProducer(
                **kafka_options(settings),
                batch_size=256 << 10,
                linger_ms=5,
                allow_auto_create_topics=False,
            )

    def close(self) -> None:
        self._producer.close(timeout=1)

    def send(self, role: str, records: Iterable[Message], partition: int = 0) -> int:
        """Those without a key stay in one partition, to keep their order."""
        topic, count = self._settings.topics[role], 0
        stretch = [(STRETCH_HEADER, uuid.uuid4().hex[:12].encode())] * (role == "reference")
        receipts: list[Any] = []
        with kafka_errors(self._settings):
            for count, (key, value, is_row) in enumerate(records, 1):
                headers = [*stretch, (ROW_HEADER, b"1")] if is_row else stretch
                where = {"key": key.encode()} if key else {"partition": partition}
                receipts.append(self._producer.send(topic, value, headers=headers, **where))
                if count % _MOST_UNACKNOWLEDGED == 0:
                    self._confirm(receipts)
            self._confirm(receipts)
        return count

    def _confirm(self, receipts: list[Any]) -> None:
        self._producer.flush()
        for receipt in receipts:
            receipt.get()
        receipts.clear()


def _encoded(row: Row) -> bytes:
    """A missing value is null. Only the standard library writes Infinity."""
    cells = row if isinstance(row, list) else row.values()
    return (
        json.dumps(row).encode()
        if math.inf in cells or -math.inf in cells
        else msgspec.json.encode(row)
    )


def _messages(file: RowFile, extractor: RowExtractor, given_key: str | None) -> Iterator[Message]:
    for (place, row, key), text in file.as_records():
        if extractor.key_fields and not text:
            check_key(file, place, key, extractor)
        is_row = (
            file.is_table
            or is_of_readings(row)
            or bool(extractor.key_fields or not extractor.is_plain)
        )
        yield Message(key or given_key, text or _encoded(row), is_row and not text)


def run(settings: Send) -> None:
    role = "reference" if settings.reference else "observations"
    # Readings are keyed by their host, as a worker would key them.
    extractor = extractor_for(
        settings, settings.key_field, bool(settings.key_field or not settings.key)
    )
    file = RowFile(settings.file, settings.decimal, settings.encoding, extractor)
    topic = settings.topics[role]
    if file.is_regular:
        with progress_bar(f"Checking {file.name}") as show:  # so that a bad line sends nothing
            for _ in _messages(file, extractor, settings.key):
                show(file.fraction)
    with closing(Cluster(settings)) as cluster:
        cluster.ensure_topics([role])
        if (found := cluster.topic(topic)) and settings.partition not in found.partitions:
            raise ValueError(f"--partition: {topic} has {len(found.partitions)}, counted from 0")
    with closing(Sender(settings)) as sender, progress_bar(f"Sending {file.name}") as show:

        def messages() -> Iterator[Message]:
            for message in _messages(file, extractor, settings.key):
                show(file.fraction)
                yield message

        count = sender.send(role, messages(), settings.partition)
    say_notes(file)
    say(f"Sent {count:,} rows to {topic}")
