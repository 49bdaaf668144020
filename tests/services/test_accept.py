"""Tests of `accept`, of new keys, and of starting from a profile in a file."""

import os
import subprocess
import time

import numpy as np

from nncusum_stream.store.pool import PoolAddition, PoolEntry, Position
from tests.services.support.rig import COMMAND, eventful_rows, normal_rows, until

NEW, FAULT = np.array([5, 0, 0, 0]), np.array([0, 0, 5, 0])


def send(rig, key, count, level=0, seed=1):
    rig.produce([(normal_rows(count, seed) + level).tolist()], keys=[key and key.encode()])
    rig.settle()


def kinds(rig, key=None):
    return [alarm["kind"] for alarm in rig.alarms() if alarm["key"] == key]


def accept(rig, *arguments):
    done = rig.run("accept", *arguments)
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_an_accepted_state_is_normal_for_that_key_alone_and_survives_a_kill_and_a_wipe(rig):
    rig.prepare()
    worker = rig.worker("--stream-by", "key")
    rig.produce((normal_rows(60, 2) + NEW).tolist(), keys=[b"a"] * 60)
    rig.settle()
    assert "It will be accepted once there are 100" in accept(rig, "--key", "a")
    send(rig, "a", 300, NEW, 3)
    until(lambda: kinds(rig, "a") == ["change", "recovery"])
    worker.kill()
    worker = rig.worker("--stream-by", "key")
    for seed, level in enumerate([NEW, 0, NEW]):
        send(rig, "a", 300, level, seed + 4)
    send(rig, "b", 100, NEW)
    assert (kinds(rig, "a"), kinds(rig, "b")) == (["change", "recovery"], ["change"])
    for key, cause in ("a", "not in a change"), ("c", "no such stream"):
        assert cause in rig.run("accept", "--key", key).stderr

    rig.redis.delete(*rig.redis.scan_iter(f"{rig.name}:*"))
    worker.wait_for("all from offset 0 is read again")
    send(rig, "a", 300, NEW, 8)
    assert rig.states() == {"a": "watching", "b": "changed"} and len(kinds(rig, "a")) == 2
    assert "Took back what was last accepted, for key a" in accept(rig, "--undo")
    send(rig, "a", 50, NEW, 9)
    assert kinds(rig, "a") == ["change", "recovery", "change"]
    assert "no acceptance to take back" in rig.run("accept", "--undo").stderr


def test_a_period_becomes_the_reference_and_another_is_a_second_state(rig):
    rig.create_topics()
    timestamps = 1000 * (int(time.time()) - 7200 + np.arange(1500))
    rows = normal_rows(1500) + NEW * (np.arange(1500) >= 800)[:, None]
    rows[:50] += FAULT
    for timestamp, row in zip(timestamps.tolist(), rows.tolist(), strict=True):
        sent = rig.producer.send(rig.topics["observations"], b"%r" % row, timestamp_ms=timestamp)
    rig.ends[0] = sent.get(60).offset + 1
    assert "The next to start will do this" in accept(rig, "--since", 0, "--until", timestamps[40])
    assert "had not been carried out" in accept(rig, "--undo")
    accept(rig, "--since", timestamps[100], "--until", timestamps[699])
    worker = rig.worker()
    rig.settle()
    assert rig.pool.segment_rows() == [rows[100:700].tolist()]
    assert kinds(rig) == ["change", "recovery", "change"]
    assert "600 rows of partition 0" in accept(rig, "--since", timestamps[900])
    send(rig, None, 300, NEW, 2)
    send(rig, None, 100, FAULT, 3)
    assert kinds(rig) == ["change", "recovery"] * 2 + ["change"]
    assert "no observation has" in rig.run("accept", "--since", "9d", "--until", "8d").stderr
    accept(rig, "--undo")
    accept(rig, "--undo")
    assert rig.status()["reference"]["state"] == "waiting for reference"
    assert not rig.pool.segment_rows()
    assert "Traceback" not in worker.log


def test_a_new_key_learns_its_own_reference_through_a_kill_and_a_new_version(rig):
    rig.create_topics()
    references = [(normal_rows(400, key) + 10 * key).tolist() for key in range(3)]
    rig.produce(references, "reference", keys=[b"0", b"1", b"2"])
    arguments = "--stream-by", "key", "--min-reference", 400, "--recalibrate-seconds", 0
    worker = rig.worker(*arguments, "--quiet-seconds", 1)
    for seed in range(2):
        send(rig, "late", 150, 70, seed)
    assert rig.states() == {"late": "learning"}
    worker.kill()
    worker = rig.worker(*arguments)
    send(rig, "late", 400, 70, 2)
    assert rig.states() == {"late": "watching"} and not rig.alarms()
    rig.produce(references[:1], "reference", keys=[b"0"])
    until(lambda: worker.metric("reference_version") == 2)
    send(rig, "late", 50, 70 + NEW, 3)
    [alarm] = rig.alarms()
    assert 700 <= alarm["index"] < 720 and alarm["features"][0]["name"] == "0"


def test_a_worker_starts_from_a_profile_that_detect_saved(rig, tmp_path):
    np.save(normal := tmp_path / "normal.npy", normal_rows(600))
    saved = tmp_path / "saved.profile"
    assert rig.run("detect", normal, "--reference", normal, "--save-profile", saved).returncode == 0
    assert "fixed in a saved profile" in rig.run("worker", "--profile", saved, "--arl", 500).stderr
    rig.create_topics()
    rig.worker("--profile", saved)
    rig.send(eventful_rows(400))
    rig.assert_undisturbed()


def test_on_a_terminal_the_reference_is_reset_only_after_a_yes(rig):
    rig.pool.append(
        0, (None, Position("log", 1)), PoolAddition([(None, PoolEntry("", [1.0]))]), 9, 9
    )
    for answer, rows in (b"\n", 1), (b"y\n", 0):
        ours, theirs = os.openpty()
        os.write(ours, answer)
        command = [*COMMAND, "reset", "--reference"]
        done = subprocess.run(command, stdin=theirs, env=rig.env, capture_output=True, text=True)
        os.close(ours)
        os.close(theirs)
        assert "Go on? [y/N]" in done.stderr and rig.pool.info().rows == rows
