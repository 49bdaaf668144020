"""Incidents: listing, labelling and accepting them, and the recoveries that no row raises."""

import csv
import json
import re
import time
from datetime import UTC, datetime

import numpy as np
import pytest

from nncusum_stream.cli.backtesting.incidents import read_incidents
from tests.services.support.rig import normal_rows, until

WEAR, LEAK = np.array([0, 6, 0, 0]), np.array([0, 0, -6, 0])
FORMULA = "=cmd|' /C calc'!A0"


def send(rig, key, *stretches, timestamp=None):
    """Send a record for each stretch of (count, level), and wait until all are read."""
    for count, level in stretches:
        rows = normal_rows(count, rig.ends.get(0, 0) + 1) + level
        value, topic = json.dumps(rows.tolist()).encode(), rig.topics["observations"]
        sent = rig.producer.send(topic, value, key.encode(), timestamp_ms=timestamp)
        rig.ends[0] = sent.get(60).offset + 1
    rig.settle()


def run(rig, *arguments):
    done = rig.run(*arguments)
    assert done.returncode == 0, done.stderr
    return done


def incidents(rig, *flags):
    return list(map(json.loads, run(rig, "incidents", "--json", *flags).stdout.splitlines()))


def test_a_label_comes_back_with_its_fault_after_a_kill_a_version_and_a_wipe(rig, tmp_path):
    rig.prepare()
    flags = "--stream-by", "key", "--recalibrate-seconds", 0
    worker = rig.worker(*flags)
    send(rig, FORMULA, (300, 0), (30, WEAR), (300, 0))
    [first] = incidents(rig)
    change, recovery = rig.alarms()
    assert change["incident"] == recovery["incident"] == change["id"] == first["id"]
    assert first["features"][0] == "1" and first["start"] <= first["end"]
    assert first["peak_score"] > change["score"] and first["label"] is None

    run(rig, "label", first["id"][:-4], "+worn bearing")
    worker.kill()
    worker = rig.worker(*flags)
    rig.send_reference(normal_rows(600, 99))
    until(lambda: worker.metric("reference_version") == 2)
    send(rig, FORMULA, (30, LEAK), (300, 0), (30, WEAR), (300, 0))
    send(rig, "other", (30, WEAR))
    names = ["+worn bearing", None, "+worn bearing", None]
    assert [alarm["label"] for alarm in rig.alarms()[2:]] == [None, None, *names[::2], None]
    assert [incident["label"] for incident in incidents(rig)] == names
    assert [(i["key"], i["end"]) for i in incidents(rig, "--open")] == [("other", None)]
    assert not incidents(rig, "--until", "1h")
    assert "4 incidents start with" in rig.run("label", "0:", "x").stderr
    assert "no incident has an id" in rig.run("accept", "nothing").stderr

    (path := tmp_path / "incidents.csv").write_text(run(rig, "incidents", "--csv").stdout)
    cells = [cell for row in csv.reader(path.read_text().splitlines()) for cell in row]
    assert not any(cell.startswith(("=", "+")) for cell in cells)
    known = read_incidents(str(path), None, ["host"])
    assert [incident.key for incident in known] == [FORMULA] * 3 + ["other"]

    rig.redis.delete(*rig.redis.scan_iter(f"{rig.name}:*"))
    worker.wait_for("all from offset 0 is read again")
    send(rig, FORMULA, (30, WEAR))
    assert json.loads(rig.records()[-1].value)["label"] == "+worn bearing"
    assert incidents(rig)[0]["label"] == "+worn bearing"


def test_an_incident_is_accepted_after_it_has_ended_and_each_refusal_has_one_cause(rig):
    rig.prepare()
    rig.worker("--stream-by", "key")
    send(rig, "a", (300, 0), (30, LEAK), (10, 0), (400, 0), (300, WEAR), (10, 0), (900, 0))
    brief, long = incidents(rig)
    assert re.search(
        r"needs 100 rows, and that incident has \d\d\n", rig.run("accept", brief["id"]).stderr
    )
    assert "give its ID" in rig.run("accept", "--key", "a").stderr
    assert "rows of key a as normal" in run(rig, "accept", long["id"]).stderr
    send(rig, "a", (300, WEAR), (300, 0), (50, LEAK))
    [still_open] = incidents(rig, "--open")
    assert len(incidents(rig)) == 3 and still_open["features"][0] == "2"

    assert "once there are 100" in run(rig, "accept", still_open["id"]).stderr
    assert "once there are 100" in rig.status()["incidents"]["open"][0]["pending_accept"]
    send(rig, "a", (200, LEAK))
    until(lambda: rig.alarms()[-1]["ended_by"] == "accepted")
    assert rig.alarms()[-1]["incident"] == still_open["id"]


def test_a_change_gets_its_recovery_when_its_stream_expires_is_reset_regroups_or_adapts(rig):
    def endings():
        changes = {alarm["id"]: alarm["key"] for alarm in rig.alarms() if alarm["kind"] == "change"}
        return [(changes[a["incident"]], a["ended_by"]) for a in rig.alarms() if a["ended_by"]]

    rig.prepare()
    worker = rig.worker("--stream-by", "key", "--key-expiry", 600)
    for key in "gone", "back":
        send(rig, key, (50, WEAR), timestamp=int(1000 * (time.time() - 3600)))
    for key in "back", "reset", "regrouped":
        send(rig, key, (50, WEAR))
    until(lambda: endings() == [("back", "expired"), ("gone", "expired")])
    worker.stop()
    run(rig, "reset", "--key", "reset")
    rig.worker("--adapt", 300)
    send(rig, "adapted", (700, WEAR))
    assert sorted(endings()[2:]) == [
        ("adapted", "adapted"),
        ("back", "regrouped"),
        ("regrouped", "regrouped"),
        ("reset", "reset"),
    ]
    change, recovery = rig.alarms()[-2:]
    assert recovery["index"] == change["index"] + 300
    assert not incidents(rig, "--open")


def test_the_metrics_show_the_worst_streams_within_the_cap(rig):
    def series(name):
        return re.findall(rf"^nncusum_{name}{{(.*)}} (\S+)$", worker.get("/metrics")[1], re.M)

    rig.prepare()
    worker = rig.worker("--stream-by", "key", "--feature-metrics", "--max-series", 24)
    rig.produce(
        [normal_rows(30, k).tolist() for k in range(20)], keys=[b"%d" % k for k in range(20)]
    )
    send(rig, 'the "worst"', (30, WEAR))
    until(lambda: any("worst" in labels for labels, _ in series("feature_value")))
    assert len(series("score")) == len(series("feature_[a-z]+")) == 12
    assert series("score")[0][0] == r'key="the \"worst\"",partition="0"'
    value, upper = (float(series(f"feature_{name}")[1][1]) for name in ("value", "upper"))
    assert float(series("score")[0][1]) > 50 and value > upper > 2


def backfill(rig, path, days_ago, *flags):
    """Send rows a minute apart with a fault from row 200. Return the output and that row's time."""
    start = int(time.time()) - days_ago * 86_400
    rows = normal_rows(300, days_ago) + WEAR * (np.arange(300) // 100 == 2)[:, None]
    times = (datetime.fromtimestamp(start + 60 * row, UTC).isoformat() for row in range(300))
    lines = (",".join(map(str, [at, *row])) for at, row in zip(times, rows, strict=True))
    path.write_text("\n".join(["time,0,1,2,3", *lines]))
    done = run(rig, "send", path, "--key", days_ago, *flags)
    rig.ends[0] = rig.ends.get(0, 0) + 300
    rig.settle()
    return done.stderr, 1000 * (start + 60 * 200)


@pytest.mark.parametrize("on_kafka", [False, pytest.param(True, marks=pytest.mark.kafka)])
def test_a_backfill_has_its_own_dates_unless_kafka_would_delete_it(rig, tmp_path, on_kafka):
    if on_kafka:
        rig.create_topic("observations", retention_ms=40 * 86_400_000)
    rig.prepare()
    rig.worker("--stream-by", "key")
    said, onset = backfill(rig, tmp_path / "a.csv", 30 if on_kafka else 2)
    [change] = rig.alarms()
    assert "their own times" in said and change["change_timestamp"] == onset
    assert onset <= change["timestamp"] < onset + 600_000
    assert "CHANGE" in run(rig, "alarms", "--until", "1d").stdout
    assert not run(rig, "alarms", "--until", "50d").stdout

    said, _ = backfill(rig, tmp_path / "b.csv", 60)
    assert "Kafka may delete them unread" in said
    assert rig.alarms()[-1]["timestamp"] > 1000 * (time.time() - 600)
    said, onset = backfill(rig, tmp_path / "c.csv", 61, "--timestamps", "file")
    assert "warning" in said and rig.alarms()[-1]["change_timestamp"] == onset
