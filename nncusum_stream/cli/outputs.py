"""This module reads the topics that the workers write: alarms and dead letters."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

from kafka import KafkaConsumer, TopicPartition

from nncusum_stream.cli.terminal import say
from nncusum_stream.formats.alarm_records import AlarmRecord, SeenIds
from nncusum_stream.service.clients.cluster import Cluster, kafka_errors
from nncusum_stream.service.clients.connections import kafka_options
from nncusum_stream.service.errors import ServiceError
from nncusum_stream.service.settings import Client


class OutputConsumer:
    """An OutputConsumer reads an output topic from its start, outside any consumer group."""

    def __init__(self, settings: Client, role: str = "alarms") -> None:
        self._settings = settings
        name = settings.topics[role]
        with closing(Cluster(settings)) as cluster:
            if (topic := cluster.topic(name)) is None:
                raise ServiceError(f"there is no topic {name}: start a worker, or check --name")
        self._partitions = [TopicPartition(name, number) for number in topic.partitions]
        self._seen = SeenIds()
        with kafka_errors(settings):
            self._consumer = KafkaConsumer(
                **kafka_options(settings),
                auto_offset_reset="earliest",
                fetch_max_wait_ms=100,
                allow_auto_create_topics=False,
            )
            self._consumer.assign(self._partitions)

    def close(self) -> None:
        self._consumer.close()

    @property
    def caught_up(self) -> bool:
        ends = [(self._consumer.highwater(p), p) for p in self._partitions]
        return all(end is not None and self._consumer.position(p) >= end for end, p in ends)

    def records(self) -> list[Any]:
        """Poll briefly, and return the records that have arrived."""
        with kafka_errors(self._settings):
            return [record for batch in self._consumer.poll(200).values() for record in batch]

    def alarms(self) -> Iterator[AlarmRecord]:
        """Poll briefly, and yield the alarms that have arrived, without repeats."""
        for record in self.records():
            if (alarm := AlarmRecord.parse(record)) is None:
                say(f"Offset {record.offset} of {record.topic} is not an alarm")
            elif self._seen.is_new(alarm):
                yield alarm
