"""Tests in which Kafka restarts, deletes or compacts, or producers write in unusual ways."""

import json
import signal

import confluent_kafka
import numpy as np
import pytest
from kafka import TopicPartition
from kafka.errors import KafkaError

from nncusum_stream.service.errors import ServiceError
from tests.notifying.helpers import alarm_fields
from tests.services.support.rig import eventful_rows, normal_rows, until

pytestmark = pytest.mark.kafka
ROWS = eventful_rows(1400)


def test_a_broker_restart_with_an_alarm_unpublished_loses_nothing(rig):
    rig.prepare()
    worker = rig.worker()
    rig.send(ROWS[:150])
    rig.settle()
    rig.redis.client_pause(4000, all=False)  # the worker waits just before it publishes
    rig.send(ROWS[150:700])
    until(lambda: worker.metric("observations_total") > 150)
    rig.services.kafka.kill()
    try:
        worker.wait_for("Holding back")
        assert rig.offset() < 700
    finally:
        rig.services.kafka.start()

    def serving():
        try:
            return rig.records("observations")
        except (KafkaError, ServiceError):
            return False

    until(serving)
    rig.send(ROWS[700:], producer=rig.new_producer())
    rig.assert_undisturbed()
    until(lambda: worker.get("/readyz")[0] == 200)


@pytest.mark.parametrize("running", [False, True])
def test_retention_that_passes_the_checkpoint_is_reported(rig, running):
    rig.prepare()
    worker = rig.worker("--session-timeout", 60)
    rig.send(ROWS[:650])
    rig.settle()
    if running:
        worker.signal(signal.SIGSTOP)
    else:
        worker.stop()
    for _ in range(4):  # more than the fetch that a frozen worker has under way
        rig.produce([None] * 2, keys=[b"k" * 400_000] * 2)
    [last] = rig.produce([None])
    rig.send(ROWS[650:])
    with rig.admin() as admin:
        admin.delete_records({TopicPartition(rig.topics["observations"], 0): last + 1})
    if running:
        worker.signal(signal.SIGCONT)
    else:
        worker = rig.worker()
    worker.wait_for(rf"Kafka deleted offsets 65\d to {last} before they were read")
    rig.assert_undisturbed()
    assert worker.metric("lost_offsets_total") > 0


def test_a_topic_that_is_made_again_is_read_from_its_start_with_new_ids(rig):
    rig.prepare()
    worker = rig.worker()
    rig.send(ROWS[:800])
    rig.settle()
    with rig.admin() as admin:
        admin.delete_topics([rig.topics["observations"]])
    worker.wait_for("the topic .* does not exist")
    rig.create_topics()
    rig.send(ROWS[800:], producer=rig.new_producer())
    worker.wait_for("is a new topic; the detectors go on from its first record")
    rig.assert_undisturbed()
    assert [alarm["id"].endswith("@1") for alarm in rig.alarms()] == [False] * 4 + [True] * 2


def test_a_worker_with_no_partition_reports_a_deleted_topic_too(rig):
    rig.create_topics()
    workers = rig.worker(), rig.worker()
    until(lambda: all(worker.get("/readyz")[0] == 200 for worker in workers))
    with rig.admin() as admin:
        admin.delete_topics([rig.topics["observations"]])
    for worker in workers:
        worker.wait_for("Holding back.*the topic .* does not exist")


def test_aborted_records_do_not_count_and_every_compression_is_read(rig):
    rig.prepare()
    worker = rig.worker()
    codecs = "gzip", "snappy", "lz4", "zstd"
    for codec, part in zip(codecs, np.split(ROWS, 4), strict=True):
        options = {"compression.type": codec, "transactional.id": rig.name, "linger.ms": 50}
        producer = confluent_kafka.Producer({"bootstrap.servers": rig.services.broker, **options})
        producer.init_transactions(60)
        for rows, commit in (part + 100, False), (part, True):
            offsets = []
            producer.begin_transaction()
            for row in rows.tolist():
                note = lambda _, record, into=offsets: into.append(record.offset())  # noqa: E731
                producer.produce(rig.topics["observations"], json.dumps(row), on_delivery=note)
            producer.flush()
            if commit:
                producer.commit_transaction()
            else:
                producer.abort_transaction()
        rig.sent.setdefault(0, []).extend(zip(offsets, part, strict=True))
        rig.ends[0] = offsets[-1] + 1
    rig.assert_undisturbed()
    assert "WARNING" not in worker.log


def test_compaction_gaps_and_tombstones_are_passed_over(rig):
    rig.create_topic(
        "observations", cleanup_policy="compact", segment_ms=100, min_cleanable_dirty_ratio=0
    )
    rig.prepare()
    for number, part in enumerate(np.split(ROWS, 14)):
        rig.send(part, keys=[f"{number} {i}".encode() for i in range(100)])
        rig.produce([[99] * 4] * 5 + [None], keys=[b"outdated"] * 6)

    def compacted():
        rig.produce([None], keys=[b"outdated"])
        return sum(record.value is not None for record in rig.records("observations")) == len(ROWS)

    until(compacted)
    worker = rig.worker()
    rig.assert_undisturbed()
    assert "WARNING" not in worker.log


def test_a_flood_of_bad_records_and_a_dead_letter_too_large_stop_nothing(rig):
    rig.create_topic("dead-letters", max_message_bytes=50_000)
    rig.prepare()
    worker = rig.worker()
    rig.send(ROWS[:210])
    rig.produce([b"x" * 900_000, *[b"junk"] * 10_000])
    rig.send(ROWS[210:])
    rig.assert_undisturbed()
    letters = {dict(r.headers)["nncusum.offset"]: r for r in rig.records("dead-letters")}
    assert len(letters) == 10_001
    assert dict(letters[b"210"].headers)["nncusum.truncated"] == b"true"
    assert worker.log.count("Dead letter") <= 3


class NotUtf8(str):
    def encode(self, *_):
        return b"a\xffb"


def test_a_dead_letter_keeps_its_headers_and_no_batch_or_header_stops_the_worker(rig):
    rig.prepare()
    worker, topic = rig.worker(), rig.topics["observations"]
    options = {"bootstrap.servers": rig.services.broker, "message.max.bytes": 100_000_000}
    producer = confluent_kafka.Producer({**options, "compression.type": "zstd"})
    headers = [("trace", b"7"), ("empty", b""), (NotUtf8(), b"x")]
    rig.producer.send(topic, b"junk", headers=headers).get()
    producer.produce(topic, b" " * 70_000_000)
    producer.flush()
    rig.send(ROWS)
    rig.assert_undisturbed()
    junk, batch = rig.records("dead-letters")
    assert junk.headers[:3] == [("trace", b"7"), ("empty", b""), ("a?b", b"x")]
    assert b"offsets 1 to 1 unpacks to more than" in dict(batch.headers)["nncusum.error"]
    assert "Kafka deleted" not in worker.log


def test_alarms_reads_every_compression(rig):
    rig.create_topics()
    for codec in "gzip", "snappy", "lz4", "zstd":
        options = {"bootstrap.servers": rig.services.broker, "compression.type": codec}
        producer = confluent_kafka.Producer(options)
        producer.produce(rig.topics["alarms"], json.dumps(alarm_fields(0, id=codec * 99)))
        producer.flush()
    assert len(rig.run("alarms", "--once", "--json").stdout.splitlines()) == 4


def test_float32_records_are_read(rig):
    rig.create_topics()
    rig.produce([row.tobytes() for row in normal_rows(600).astype("<f4")], "reference")
    rig.worker("--record-format", "float32", "--min-reference", 600)
    rows = ROWS.astype("<f4")
    rig.sent[0] = list(zip(rig.produce([row.tobytes() for row in rows]), rows, strict=True))
    rig.assert_undisturbed()
