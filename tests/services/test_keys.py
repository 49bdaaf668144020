"""Tests of pipelines that have a detector for each key."""

import json
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

from nncusum_stream import calibrate
from nncusum_stream.service.streams.state import StreamState
from nncusum_stream.store import values
from tests.detection.test_cycles import DAY, clock, load
from tests.services.support.rig import as_json, eventful_rows, normal_rows, until


def reading(pump, row, time=0):
    values = dict(zip("abcd", row.tolist(), strict=True))
    return {"device": {"name": pump}, "timestamp": 1.7e12 + time, "sensors": values}


def assert_key_undisturbed(rig, key, profile, rows):
    """Check a key's alarms and detector against the library's. Return the alarms and events."""
    detector = profile.detector()
    events = detector.update(rows)
    alarms = [alarm for alarm in rig.alarms() if alarm["key"] == key]
    assert [alarm["index"] for alarm in alarms] == [event.index for event in events]
    assert rig.detector_bytes(key=key) == detector.to_bytes()
    return alarms, events


def test_a_key_uses_its_own_reference_if_it_has_one_and_survives_leaving_memory(rig):
    rig.create_topics()
    reference = [reading("hot", row + 50, i) for i, row in enumerate(normal_rows(500))]
    reference += [reading("new", row, i) for i, row in enumerate(normal_rows(20, 1))]
    rig.produce([reference], "reference")
    worker = rig.worker("--key-field", "device.name", "--idle-seconds", 0.01, "--max-keys", 2)
    rows = eventful_rows(500) + 50
    rig.produce([[reading(pump, rows[0]) for pump in "xyz"]])  # refused, so it takes no place
    rig.produce([None])
    for part in np.split(rows, [215]):
        rig.produce([reading(pump, row) for row in part for pump in ("hot", "new")])
        rig.settle()
        until(lambda: worker.metric("loaded_detectors") == 0)
    rig.produce([reading("third", rows[0]), {"sensors": {"a": 1}}])
    rig.settle()

    assert "ids or times, so left out of the features: timestamp" in worker.log
    assert rig.profiles.latest().keys == 1
    for key, profile in ("hot", rig.profile(key="hot")), ("new", rig.profile()):
        alarms, events = assert_key_undisturbed(rig, key, profile, rows)
        assert [a["change_offset"] // 2 - 1 for a in alarms] == [e.change_index for e in events]
    assert json.loads(rig.records()[0].value)["features"][0]["name"] == "sensors.b"
    assert rig.records()[0].key == b"hot"
    assert rig.checkpoints().load_checkpoint().dead_letters == {"key": 3}
    assert "Reset 1 stream." in rig.run("reset", "--key", "hot").stderr
    assert list(rig.checkpoints().summaries()) == ["new"]


def test_each_stream_learns_from_its_first_rows_across_a_restart_and_idle_keys_expire(rig):
    rig.create_topics()
    arguments = "--stream-by", "key", "--learn-first", 400, "--key-expiry", 3600
    rows = np.vstack([normal_rows(400), eventful_rows(400)])
    rig.producer.send(rig.topics["observations"], b"[1]", key=b"old", timestamp_ms=1)
    for part in np.split(rows, [150, 500]):
        worker = rig.worker(*arguments)
        values = [[*(row + level).tolist()] for row in part for level in (0, 9)]
        rig.produce(values, keys=[b"low", b"high"] * len(part))
        rig.settle()
        worker.stop()
    expected = calibrate(rows[:400]).take_over(400)
    events = [as_json(event) for event in expected.update(rows[400:])]
    assert [{n: a[n] for n in events[0]} for a in rig.alarms() if a["key"] == "low"] == events
    assert Counter(a["key"] for a in rig.alarms()) == {"low": 2, "high": 2}
    assert set(rig.checkpoints().summaries()) == {"low", "high"}


def test_detectors_that_do_not_fit_in_memory_take_turns_and_lose_nothing(rig):
    rig.prepare()
    worker = rig.worker("--stream-by", "key", "--detector-memory", 0.1)
    keys, rows = [b"%d" % key for key in range(8)], eventful_rows(400)
    for part in np.split(rows, 4):
        rig.produce([part.tolist()] * len(keys), keys=keys)
        rig.settle()
    worker.wait_for("do not fit --detector-memory")
    until(lambda: 0 < worker.metric("loaded_detectors") <= 3)
    events = (detector := rig.profile().detector()).update(rows)
    assert len(rig.alarms()) == len(keys) * len(events) > 0
    assert {rig.detector_bytes(key=key.decode()) for key in keys} == {detector.to_bytes()}


@pytest.mark.kafka
def test_a_timestamp_far_ahead_expires_no_key_and_a_half_read_record_says_so(rig):
    rig.create_topic("observations", message_timestamp_after_max_ms=2**62)
    rig.create_topics()
    rig.worker("--stream-by", "key", "--learn-first", 100, "--key-expiry", 3600)
    rig.produce([[1, 2, 3, 4]], keys=[b"first"])
    rig.producer.send(rig.topics["observations"], b"[1]", key=b"ahead", timestamp_ms=10**14)
    rig.produce([[*normal_rows(120).tolist(), [1]]], keys=[b"last"])
    rig.settle()
    counts = {key: summary.count for key, summary in rig.checkpoints().summaries().items()}
    assert counts == {"first": 1, "ahead": 1, "last": 120}
    [letter] = rig.records("dead-letters")
    assert dict(letter.headers)["nncusum.error"].endswith(b"its first 120 rows were read")


@pytest.mark.kafka
def test_a_fetch_with_many_wide_keys_is_saved_in_parts_that_redis_takes(rig):
    rig.create_topics()
    rig.send_reference(normal_rows(120, width=1000).round(1))
    keys = [b"%d" % key for key in range(120)]  # 325 MB of detectors
    rig.produce([[[0] * 1000] * 9] * len(keys), keys=keys)  # too much for a journal
    rig.redis.config_set("client-query-buffer-limit", "260mb")
    try:
        worker = rig.worker("--stream-by", "key", "--min-reference", 120)
        rig.settle()
        assert [s.count for s in rig.checkpoints().summaries().values()] == [9] * len(keys)
        assert "Holding back" not in worker.log
    finally:
        rig.redis.config_set("client-query-buffer-limit", "1gb")
        rig.redis.delete(*rig.redis.scan_iter(f"{rig.name}:*"))


@pytest.mark.kafka
def test_of_2000_keys_only_the_one_that_changes_alarms_also_across_a_kill(rig):
    rig.create_topics(partitions=2)
    rig.send_reference(normal_rows(4000, width=10))
    rows = np.random.default_rng(3).normal(size=(50, 2000, 10)).round(3)
    rows[20:, 1234, 6] += 5
    arguments = "--stream-by", "key", "--arl", 1e9, "--checkpoint-seconds", 3
    first = rig.worker(*arguments)
    for part in np.split(rows, [22]):
        for partition in (0, 1):  # ten rows of a key to a record
            for block in np.array_split(part[:, partition::2], 3):
                keys = [f"pump-{k}".encode() for k in range(partition, 2000, 2)]
                rig.produce(block.transpose(1, 0, 2).tolist(), partition=partition, keys=keys)
        if first.process.poll() is None:
            until(lambda: rig.offset() > 0)
    first.kill()
    rig.worker(*arguments)
    rig.settle()
    [alarm] = rig.alarms()
    assert (alarm["key"], alarm["features"][0]["name"]) == ("pump-1234", "6")
    for partition in (0, 1):
        assert [s.count for s in rig.checkpoints(partition).summaries().values()] == [50] * 1000
    (detector := rig.profile().detector()).update(rows[:, 1234])
    assert rig.detector_bytes(key="pump-1234") == detector.to_bytes()


@pytest.mark.parametrize("field", ["when", None], ids=["time field", "record timestamp"])
def test_a_cycle_takes_its_phase_from_the_records_times(rig, field):
    def send(role, rows, values):
        for seconds, value in zip(clock(rows).tolist(), values[:, 0].tolist(), strict=True):
            record = json.dumps({"load": value} | ({field: seconds} if field else {})).encode()
            stamp = None if field else 1000 * seconds
            sent = rig.producer.send(rig.topics[role], record, partition=0, timestamp_ms=stamp)
        return sent.get(60).offset + 1

    rig.create_topics()
    send("reference", rows := np.arange(8 * DAY), load(rows))
    rig.worker("--min-reference", len(rows), "--kinds", "load=no-data:7")
    rows = np.flatnonzero(np.arange(4 * DAY) % 190 < 150)  # with gaps
    values = load(rows, 1)
    noon = np.searchsorted(rows, 3.5 * DAY)
    values[20:25] = 7
    values[noon:] = 20
    end = send("observations", rows, values)
    until(lambda: rig.offset() == end)
    [alarm] = rig.alarms()
    assert noon <= alarm["index"] < noon + 6 and alarm["severity"] > 5
    assert alarm["features"][0]["reference_level"] == pytest.approx(220, rel=0.05)
    assert "every day by the clock" in rig.profile().kinds["load"]


def test_a_remembered_change_is_recognised_after_a_crash_and_a_new_reference_version(rig):
    rig.create_topics()
    rig.send_reference(normal_rows(2000))
    worker, rows = rig.worker("--recalibrate-seconds", 0), normal_rows(2000, 1)
    rows[100:500, 2] += 3
    rows[1700:, 2] += 3
    rig.produce(rows[:1200].tolist())
    rig.settle()
    worker.kill()
    rig.send_reference(normal_rows(1000, 2))
    worker = rig.worker("--recalibrate-seconds", 0)
    until(lambda: worker.metric("reference_version") == 2)
    for part in np.split(rows[1200:], 8):
        rig.produce(part.tolist())
        rig.settle()
    first, _, second = rig.alarms()
    assert (second["resembles"], second["reference_version"]) == (first["index"], 2)
    assert f"like the change of row {first['index']}" in worker.log


def test_keys_are_watched_as_their_profiles_come_also_when_the_calibrating_worker_dies(rig):
    rig.create_topics()
    keys = [b"%03d" % key for key in range(60)]
    references = [(normal_rows(400, key) + 10 * key).tolist() for key in range(60)]
    rig.produce(references, "reference", keys=keys)
    arguments = "--stream-by", "key", "--pool-size", 30_000, "--quiet-seconds", 1
    first = rig.doomed_worker("leaving-pending", *arguments)
    rows = {"000": eventful_rows(400), "059": eventful_rows(400) + 590}
    for part in slice(250), slice(250, 300):
        rig.produce([sent[part].tolist() for sent in rows.values()], keys=[keys[0], keys[59]])
        rig.settle()
    assert rig.states() == {"000": "changed", "059": "calibrating"}
    first.kill()
    rig.worker(*arguments).wait_for("version 1 is ready")
    until(lambda: rig.states()["059"] == "changed")
    rig.produce([sent[300:].tolist() for sent in rows.values()], keys=[keys[0], keys[59]])
    rig.settle()
    for key, sent in rows.items():
        assert_key_undisturbed(rig, key, rig.profile(key=key), sent)


def test_a_new_stream_stores_no_detector_and_goes_on_after_a_kill(rig):
    rig.prepare()
    worker, rows = rig.worker(), eventful_rows(400)
    rig.send(rows[:203])  # three rows into a change that is yet to be raised
    rig.settle()
    worker.kill()
    assert not values.load(StreamState, "", rig.checkpoints().load_stream("").state).detector
    rig.send(rows[203:])
    rig.worker()
    rig.assert_undisturbed()


def test_a_checkpoint_has_the_new_rows_and_a_bounded_journal_gives_the_same_detector(rig):
    rig.prepare()
    rig.worker("--checkpoint-seconds", 0.01, "--idle-seconds", 0.01)
    sizes = []
    for part in np.split(normal_rows(720, 3), 12):
        rig.send(part)
        rig.settle()
        sizes.append(list(map(len, rig.checkpoints().load_stream("").journal)))
    whole = len(rig.detector_bytes())
    assert 0 < max(map(sum, sizes)) < 1.5 * whole and max(map(max, filter(None, sizes))) < whole / 5
    assert any(sum(later) < sum(earlier) for earlier, later in pairwise(sizes))
    rig.send(eventful_rows(400))
    rig.assert_undisturbed()
