"""Readings from other programs, through a real worker."""

import json

import pytest
from opentelemetry.exporter.otlp.proto.common.metrics_encoder import encode_metrics
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.resources import Resource

from nncusum_stream.formats.readings.assembly import Assembler, Reading
from tests.services.support.rig import as_json, eventful_rows, normal_rows, until

START = 1_800_000_000


def exports(host, rows):
    """What the OpenTelemetry SDK sends, for each row of a program's measurements."""
    reader = InMemoryMetricReader()
    provider = MeterProvider([reader], Resource.create({"host.name": host}), shutdown_on_exit=False)
    meter = provider.get_meter("shop")
    queue, sent, wait = (
        meter.create_gauge("queue"),
        meter.create_counter("sent"),
        meter.create_histogram("wait"),
    )
    for step, (a, b, c, d) in enumerate(rows):
        queue.set(20 + a, {"lane": "slow"})
        queue.set(10 + b, {"lane": "fast"})
        sent.add(round(1000 + 50 * c))
        wait.record(30 + d)
        request = encode_metrics(reader.get_metrics_data())
        for metric in request.resource_metrics[0].scope_metrics[0].metrics:
            for point in getattr(metric, metric.WhichOneof("data")).data_points:
                point.time_unix_nano = (START + 10 * step) * 10**9  # the test cannot wait
        yield request.SerializeToString()


def test_the_opentelemetry_sdk_needs_no_key_and_a_split_host_is_named(rig):
    rig.create_topics(partitions=2)
    sent = list(exports("web-a", normal_rows(400).tolist() + eventful_rows(250).tolist()))
    rig.produce([*sent[:400], b"junk"], "reference")
    rig.produce(sent[400:])
    rig.produce(sent[-1:], partition=1)
    worker = rig.worker("--stream-by", "key", "--min-reference", 400)
    rig.settle()
    [alarm] = rig.alarms()
    assert (alarm["key"], alarm["features"][0]["name"]) == ("web-a", "queue{lane=fast}")
    assert 200 <= alarm["offset"] < 225
    assert {"sent", "wait.sum"} < set(rig.profile().names)
    worker.wait_for("key web-a is in partition . too")
    assert "Rejected reference records, now dead letters: 1 syntax" in rig.run("status").stdout


def test_open_rows_survive_a_kill_and_what_is_not_used_is_counted(rig):
    def readings(rows):
        """The last of each round comes after the first of the next."""
        each = [
            Reading(n, v, START + k)
            for k, row in enumerate(rows)
            for n, v in zip("abcd", row, strict=True)
        ]
        for at in range(4, len(each), 4):
            each[at - 1], each[at] = each[at], each[at - 1]
        return each

    def records(readings):
        return [{"type": "reading", "sensor": n, "v": v, "ts": t} for n, v, t in readings]

    def work(start):
        return start(
            "--name-field",
            "sensor",
            "--value-field",
            "v",
            "--where",
            "type=reading",
            "--min-reference",
            300,
        )

    rig.create_topics()
    reference, live = readings(normal_rows(300).tolist()), readings(eventful_rows(400).tolist())
    live.insert(900, live[880])
    rig.produce(records(reference[:602]), "reference")
    rig.produce(records(live[:402]))
    doomed = work(lambda *flags: rig.doomed_worker("before-save", *flags))
    until(lambda: rig.pool.info().rows > 140)
    rig.produce(records(reference[602:]), "reference")
    rig.settle()
    wide = {"type": "reading", "a": 0.0, "e": 1.0}
    rig.produce([*records(live[402:]), {"type": "heartbeat"}, wide])
    doomed.process.wait(120)
    work(rig.worker)
    rig.settle()

    assembler, names = Assembler(), rig.profile().names
    rows = [[row.get(n) for n in names] for reading in live for row in assembler.add([reading])]
    detector = rig.profile().detector()
    events = [
        as_json(event)
        for event in detector.update([*rows, [0.0 if n == "a" else None for n in names]])
    ]
    assert len(events) == 2 and [{n: a[n] for n in events[0]} for a in rig.alarms()] == events
    assert rig.detector_bytes() == detector.to_bytes() and len(rows) == 400
    unused = json.loads(rig.run("status", "--json").stdout)["unused"]
    assert unused.pop("repeated_rows") == 0
    assert unused == {"passed_over": 1, "late_readings": 1, "unknown_fields": {"type": 1, "e": 1}}


def test_a_repeated_row_counts_once_across_a_restart(rig):
    rows = [
        {"time": 1_772_323_200 + index, "a": a, "b": b}
        for index, (a, b) in enumerate(normal_rows(700, 1, 2).tolist())
    ]
    rig.create_topics()
    rig.produce([rows[:600]], "reference")
    worker = rig.worker()
    for part in rows[600:620], rows[610:640]:
        rig.produce(part)
        rig.settle()
    worker.kill()
    rig.worker()
    rig.produce(rows[600:])
    rig.settle()
    status = rig.status()
    assert (status["streams"][0]["observations"], status["unused"]["repeated_rows"]) == (100, 50)


@pytest.mark.parametrize("stream_by", ["key", "partition"])
def test_one_hosts_readings_on_two_partitions_are_named_with_the_cure(rig, stream_by):
    rig.create_topics(2)
    rig.worker("--stream-by", stream_by, "--learn-first", 400)
    for partition, name in enumerate(["node_load1", "node_load5"]):
        sample = {"name": name, "labels": {"instance": "web-1"}, "value": "1"}
        rig.produce([sample], partition=partition)
    until(lambda: "use a topic with one partition" in str(rig.status()["partitions"]))


def test_a_burst_of_dead_letters_is_published_whole_and_in_order(rig):
    rig.prepare()
    worker = rig.worker("--stream-by", "key")
    rig.produce(
        [b"junk %d" % n for n in range(6000)], keys=[b"%d" % (n % 700) for n in range(6000)]
    )
    rig.settle()
    assert [r.value for r in rig.records("dead-letters")] == [b"junk %d" % n for n in range(6000)]
    assert "Holding back" not in worker.log
