"""The `alarms` command prints the alarms, or the dead letters, that the workers have published."""

from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

import msgspec
from kafka import KafkaConsumer, TopicPartition

from nncusum_stream.cli.arguments import Alarms
from nncusum_stream.cli.terminal import print_alarm, print_json, say
from nncusum_stream.formats.outgoing import dead_letter_details, original_headers
from nncusum_stream.formats.records import record_key
from nncusum_stream.formats.sentences import format_time, printable
from nncusum_stream.service.clients.cluster import Cluster, kafka_errors
from nncusum_stream.service.clients.connections import kafka_options
from nncusum_stream.service.errors import ServiceError
from nncusum_stream.service.settings import Client

_MAX_SEEN_IDS = 100_000  # bounds the memory that is used to drop duplicate alarms


class OutputConsumer:
    """This consumer reads an output topic from its start, outside any consumer group."""

    def __init__(self, settings: Client, role: str = "alarms") -> None:
        self._settings = settings
        name = settings.topics[role]
        with closing(Cluster(settings)) as cluster:
            if (topic := cluster.topic(name)) is None:
                raise ServiceError(f"there is no topic {name}: start a worker, or check --name")
        self._partitions = [TopicPartition(name, number) for number in topic.partitions]
        self._seen: dict[str, None] = {}  # alarms' ids, as an ordered set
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

    def alarms(self) -> Iterator[dict[str, Any]]:
        """Poll briefly, and yield the alarms that have arrived, without duplicates."""
        for record in self.records():
            try:
                alarm = msgspec.json.decode(record.value or b"", type=dict)
                alarm_id = str(alarm["id"])
                _ = alarm["change_index"]  # only an alarm has this field
            except (msgspec.DecodeError, KeyError, UnicodeDecodeError):
                say(f"Offset {record.offset} of {record.topic} is not an alarm")
                continue
            if alarm_id not in self._seen:
                self._seen[alarm_id] = None
                if len(self._seen) > _MAX_SEEN_IDS:
                    del self._seen[next(iter(self._seen))]
                yield alarm


def run(settings: Alarms) -> None:
    role = "dead-letters" if settings.dead_letters else "alarms"
    with closing(OutputConsumer(settings, role)) as reader, suppress(KeyboardInterrupt):
        if not settings.once:
            say(f"Following {settings.topics[role]}. Ctrl-C stops.")
        print_new = _print_dead_letters if settings.dead_letters else _print_alarms
        while not (settings.once and reader.caught_up):
            print_new(reader, settings)


def _print_alarms(reader: OutputConsumer, settings: Alarms) -> None:
    for alarm in reader.alarms():
        if not _is_wanted(settings, alarm.get("key"), alarm.get("timestamp")):
            continue
        if settings.as_json:
            print_json(alarm)
        else:
            print_alarm(alarm, with_time=True)


def _print_dead_letters(reader: OutputConsumer, settings: Alarms) -> None:
    for record in reader.records():
        if _is_wanted(settings, record_key(record), record.timestamp):
            _print_dead_letter(record, settings.as_json)


def _is_wanted(settings: Alarms, key: str | None, timestamp: int | None) -> bool:
    is_recent = settings.since is None or (timestamp or 0) >= settings.since
    return is_recent and settings.key in (None, key)


def _print_dead_letter(record: Any, as_json: bool) -> None:
    details = dead_letter_details(record.headers)
    value = _as_text(record.value or b"")
    if as_json:
        headers = {name: data and _as_text(data) for name, data in original_headers(record.headers)}
        print_json({**details, "value": value, "headers": headers})
    else:
        where = " ".join(f"{name} {details.get(name)}" for name in ("topic", "partition", "offset"))
        line = f"{where}: {details.get('error')}: {value:.100}; {format_time(record.timestamp)}"
        print(printable(line), flush=True)


def _as_text(data: bytes) -> str:
    return data.decode(errors="backslashreplace")
