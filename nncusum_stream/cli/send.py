"""`send`: rows into a topic."""

import json
import math
import uuid
from collections.abc import Iterable
from contextlib import closing
from typing import Any

import msgspec
from kafka import KafkaProducer

from nncusum_stream.cli.arguments import Send
from nncusum_stream.cli.terminal import progress_bar, say
from nncusum_stream.formats.files import RowFile
from nncusum_stream.formats.rows import Row, key_in
from nncusum_stream.service.clients.cluster import Cluster, kafka_errors
from nncusum_stream.service.clients.connections import kafka_options
from nncusum_stream.service.partitions.references import STRETCH_HEADER
from nncusum_stream.service.settings import Client

_MOST_UNACKNOWLEDGED = 5000


class Sender:
    def __init__(self, settings: Client) -> None:
        self._settings = settings
        with kafka_errors(settings):
            self._producer = KafkaProducer(
                **kafka_options(settings), batch_size=256 << 10, linger_ms=5
            )

    def close(self) -> None:
        self._producer.close(timeout=1)

    def send(self, role: str, rows: Iterable[tuple[str | None, Row]], partition: int = 0) -> int:
        """Rows with their keys. Those without stay in one partition, to keep their order."""
        topic, count = self._settings.topics[role], 0
        headers = [(STRETCH_HEADER, uuid.uuid4().hex[:12].encode())] * (role == "reference")
        receipts: list[Any] = []
        with kafka_errors(self._settings):
            for count, (key, row) in enumerate(rows, 1):
                where = {"key": key.encode()} if key else {"partition": partition}
                receipts.append(self._producer.send(topic, _encoded(row), headers=headers, **where))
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


def keyed_rows(
    file: RowFile, key: str | None, field: str | None
) -> Iterable[tuple[str | None, Row]]:
    for place, row in file:
        if field and not (key := key_in(row, field)):
            raise ValueError(f"{file.name}: {place} has no value for the key field {field!r}")
        yield key, row


def run(settings: Send) -> None:
    role = "reference" if settings.reference else "observations"
    file, topic = RowFile(settings.file, settings.decimal, settings.encoding), settings.topics[role]
    if file.is_regular:
        with progress_bar(f"Checking {file.name}") as show:  # so that a bad line sends nothing
            for _ in keyed_rows(file, None, settings.key_field):
                show(file.fraction)
    with closing(Cluster(settings)) as cluster:
        cluster.ensure_topics([role])
        if (found := cluster.topic(topic)) and settings.partition not in found.partitions:
            raise ValueError(f"--partition: {topic} has {len(found.partitions)}, counted from 0")
    with closing(Sender(settings)) as sender, progress_bar(f"Sending {file.name}") as show:

        def rows() -> Iterable[tuple[str | None, Row]]:
            for row in keyed_rows(file, settings.key, settings.key_field):
                show(file.fraction)
                yield row

        count = sender.send(role, rows(), settings.partition)
    say(f"Sent {count:,} rows to {topic}")
