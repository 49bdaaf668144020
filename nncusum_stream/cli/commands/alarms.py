"""`alarms`: what the workers have published."""

from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

import msgspec
from kafka import KafkaConsumer, TopicPartition

from nncusum_stream.cli.arguments import Alarms
from nncusum_stream.cli.terminal import print_alarm, print_json, say
from nncusum_stream.formats.outgoing import letter_facts, own_headers
from nncusum_stream.formats.records import record_key
from nncusum_stream.formats.sentences import printable, when
from nncusum_stream.service.clients.cluster import Cluster, kafka_errors
from nncusum_stream.service.clients.connections import kafka_options
from nncusum_stream.service.errors import ServiceError
from nncusum_stream.service.settings import Client

_REMEMBERED = 100_000


class Reader:
    """A topic from its start, outside any consumer group."""

    def __init__(self, settings: Client, role: str = "alarms") -> None:
        self._settings, topic = settings, settings.topics[role]
        with closing(Cluster(settings)) as cluster:
            if (found := cluster.topic(topic)) is None:
                raise ServiceError(f"there is no topic {topic}: start a worker, or check --name")
        self._partitions = [TopicPartition(topic, number) for number in found.partitions]
        self._seen: dict[str, None] = {}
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
        """Those that have come, after a short wait."""
        with kafka_errors(self._settings):
            return [record for batch in self._consumer.poll(200).values() for record in batch]

    def alarms(self) -> Iterator[dict[str, Any]]:
        """Without repeats."""
        for record in self.records():
            try:
                alarm = msgspec.json.decode(record.value or b"", type=dict)
                identity, _ = str(alarm["id"]), alarm["change_index"]
            except (msgspec.DecodeError, KeyError, UnicodeDecodeError):
                say(f"Offset {record.offset} of {record.topic} is not an alarm")
                continue
            if identity not in self._seen:
                self._seen[identity] = None
                if len(self._seen) > _REMEMBERED:
                    del self._seen[next(iter(self._seen))]
                yield alarm


def run(settings: Alarms) -> None:
    role = "dead-letters" if settings.dead_letters else "alarms"
    with closing(Reader(settings, role)) as reader, suppress(KeyboardInterrupt):
        if not settings.once:
            say(f"Following {settings.topics[role]}. Ctrl-C stops.")
        while not (settings.once and reader.caught_up):
            if settings.dead_letters:
                for record in reader.records():
                    if _is_wanted(settings, record_key(record), record.timestamp):
                        _print_letter(record, settings.as_json)
            else:
                for alarm in reader.alarms():
                    if _is_wanted(settings, alarm.get("key"), alarm.get("timestamp")):
                        print_json(alarm) if settings.as_json else print_alarm(
                            alarm, with_time=True
                        )


def _is_wanted(settings: Alarms, key: str | None, timestamp: int | None) -> bool:
    is_recent = settings.since is None or (timestamp or 0) >= settings.since
    return is_recent and settings.key in (None, key)


def _print_letter(record: Any, as_json: bool) -> None:
    about = letter_facts(record.headers)
    value = (record.value or b"").decode(errors="backslashreplace")
    if as_json:
        own = {n: v and v.decode(errors="backslashreplace") for n, v in own_headers(record.headers)}
        print_json({**about, "value": value, "headers": own})
    else:
        where = " ".join(f"{name} {about.get(name)}" for name in ("topic", "partition", "offset"))
        print(
            printable(f"{where}: {about.get('error')}: {value:.100}; {when(record.timestamp)}"),
            flush=True,
        )
