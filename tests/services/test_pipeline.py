"""Tests of the service as a user meets it, on the embedded broker or on Apache Kafka."""

import json
import re

import jsonschema
import numpy as np
from cloudevents.core.bindings.kafka import KafkaMessage, from_binary_event

from nncusum_stream import calibrate
from tests.services.support.rig import ROOT, as_json, eventful_rows, normal_rows, until


def test_observations_wait_for_the_reference_and_then_give_the_librarys_events(rig):
    worker = rig.worker("--seed", 0)
    worker.wait_for("Waiting for reference data: 0 of 200 rows")  # it has made the topics by now
    rig.send(rows := eventful_rows(900))
    worker.wait_for("Partition 0 is ours")
    assert rig.offset() == 0
    rig.send_reference(reference := normal_rows(600))
    rig.assert_undisturbed()

    alarms, expected = rig.alarms(), calibrate(reference).detector().update(rows)
    assert [a["features"] for a in alarms] == [as_json(e)["features"] for e in expected]
    schema = json.loads((ROOT / "docs/alarm.schema.json").read_text())
    sent = {record.offset: record.timestamp for record in rig.records("observations")}
    for alarm, record in zip(alarms, rig.records(), strict=True):
        jsonschema.validate(alarm, schema)
        assert set(alarm) == set(schema["properties"])
        assert (alarm["timestamp"], alarm["reference_version"]) == (sent[alarm["offset"]], 1)
        event = from_binary_event(KafkaMessage(dict(record.headers), record.key, record.value))
        assert (event.get_id(), event.get_type()) == (alarm["id"], f"nncusum.{alarm['kind']}")
        assert event.get_data() == alarm
    assert not re.search("ERROR|WARNING", worker.log)


def test_a_worker_that_is_slow_to_join_starts_no_second_rebalance(rig):
    """The embedded broker holds a join for half the session timeout."""
    rig.prepare()
    worker = rig.worker("--session-timeout", 10, "--log-level", "debug")
    worker.wait_for("Partition 0 is ours")
    assert worker.log.count("Executing _on_partitions_assigned") == 1
    assert "Heartbeat failed" not in worker.log


def test_two_workers_share_four_partitions_and_a_restart_goes_on_from_the_checkpoint(rig):
    rig.prepare(partitions=4)
    rows = [eventful_rows(1400, seed) for seed in range(1, 5)]
    workers = rig.worker(), rig.worker()
    until(lambda: all(w.get("/metrics")[1].count("nncusum_lag_records{") == 2 for w in workers))
    for partition in range(4):
        rig.send(rows[partition][:633], partition)  # in mid-stride and in mid-change
    rig.settle()
    assert [w.metric("observations_total") for w in workers] == [2 * 633, 2 * 633]
    assert sum(w.log.count("Calibrating version") for w in workers) == 1
    for worker in workers:
        worker.stop()
    for partition in range(4):
        rig.send(rows[partition][633:], partition)
    restarted = rig.worker()
    rig.assert_undisturbed()
    assert restarted.log.count("is ours from offset 633") == 4
    assert restarted.metric("observations_total") == 4 * (1400 - 633)


def test_bad_records_become_dead_letters_and_the_stream_goes_on(rig):
    rig.prepare()
    rig.produce([b"[1, 2]"], "reference")
    worker, rows = rig.worker(), eventful_rows(500)
    bad = {b"\xff{": "syntax", b"[1,2,3]": "shape", b'[1,2,3,"x"]': "value", b"[" * 9999: "limit"}
    rig.send(rows[:205])
    offsets = rig.produce([*bad, None])
    rig.send(rows[205:])
    rig.assert_undisturbed()

    until(lambda: len(rig.records("dead-letters")) == 5)
    letters = {record.value: dict(record.headers) for record in rig.records("dead-letters")}
    assert letters.pop(b"[1, 2]")["nncusum.topic"].decode() == rig.topics["reference"]
    assert {value: h["nncusum.cause"].decode() for value, h in letters.items()} == bad
    assert [int(h["nncusum.offset"]) for h in letters.values()] == offsets[:-1]
    assert letters[b"[1,2,3]"]["nncusum.error"] == b"3 values, the reference has 4"
    assert "3 values, the reference has 4" in rig.run("alarms", "--once", "--dead-letters").stdout
    assert worker.metric('dead_letters_total{cause="shape"}') == 2


def test_more_reference_makes_a_new_version_at_a_bounded_rate_from_a_bounded_pool(rig):
    rig.prepare()
    rig.worker("--pool-size", 800, "--recalibrate-seconds", 4)
    rig.send(normal_rows(300, 1))
    rig.settle()
    first = rig.profiles.latest()
    rig.send_reference(more := normal_rows(500, 2))
    until(lambda: rig.profiles.latest().version == 2)
    assert rig.profiles.latest().created >= first.created + 4
    assert np.array_equal(rig.pool.segment_rows()[0], np.vstack([normal_rows(600)[-300:], more]))
    assert rig.profiles.version_info(1) == first
    until(lambda: rig.send(normal_rows(1, 3)) or rig.checkpoints().load_checkpoint().version == 2)
    rig.send(normal_rows(50, 4) + 5)
    rig.settle()
    [alarm] = rig.alarms()
    assert (alarm["reference_version"], alarm["index"]) == (2, alarm["offset"])


def test_the_commands_feed_watch_inspect_and_reset_and_agree_with_detect(rig, tmp_path):
    files = tmp_path / "normal.csv", tmp_path / "live.csv"
    rows = eventful_rows(650)
    np.savetxt(files[0], normal_rows(600), "%.4f", ",", header="a,b,c,d", comments="")
    np.savetxt(files[1], rows[:, ::-1], "%.4f", ";", header="D;C;B;A", comments="")
    assert "Sent 600 rows" in rig.run("send", "--reference", files[0]).stderr
    assert rig.run("send", files[1]).returncode == 0
    rig.ends[0] = 650
    worker = rig.worker("--seed", 3, "--method", "mewma", "--min-reference", 600)
    rig.settle()

    def lines(*arguments):
        return [json.loads(line) for line in rig.run(*arguments, "--json").stdout.splitlines()]

    alarms = lines("alarms", "--once")
    events = lines("detect", "--reference", *files, "--seed", 3, "--method", "mewma")
    assert [event["kind"] for event in events] == ["change", "recovery", "change"]
    assert events == [{name: alarm.get(name) for name in events[0]} for alarm in alarms]
    assert "b rose from" in rig.run("alarms", "--once").stdout
    [status] = lines("status")
    [stream] = status["streams"]
    assert (stream["state"], stream["observations"], stream["lag"]) == ("changed", 650, 0)
    assert re.search(r"0 +- +changed +650", rig.run("status").stdout)

    assert "Reset 1 stream." in rig.run("reset", "--partition", 0).stderr
    rig.produce(normal_rows(7, 9).tolist())
    rig.settle()
    assert [(s.count, s.changed) for s in rig.checkpoints().summaries().values()] == [(7, False)]
    assert rig.run("reset", "--reference").returncode == 0
    until(lambda: worker.metric("reference_version") == 0)
    rig.produce(normal_rows(5, 9, width=2).tolist())
    assert lines("status")[0]["streams"][0]["state"] == "waiting for reference"
    rig.send_reference(normal_rows(600, width=2))
    rig.settle()
    assert (rig.checkpoints().load_checkpoint().version, rig.records("dead-letters")) == (2, [])


def test_a_reference_that_cannot_be_calibrated_is_reported(rig):
    rig.create_topics()
    rig.produce([{"hello": "test"}], "reference")  # by itself, it must not set the pool's shape
    worker = rig.worker("--fields", "pressure")
    until(lambda: rig.pool.info().rows == 1)
    rig.send_reference(normal_rows(600))
    worker.wait_for("Calibration failed: the reference has no field")
    until(lambda: "calibration failed: the reference has no field" in rig.run("status").stdout)
