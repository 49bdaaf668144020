"""Tests of streams that stop sending, and of workers that stop running."""

import json
import signal
import time

import jsonschema
import pytest

from tests.services.support.rig import ROOT, normal_rows, until

SILENCE = "--silence-after", "3s"


def keep_sending(rig, keys, seconds=None, done=lambda: False):
    """Send a row for each key five times a second, for so many `seconds` or until `done`."""
    deadline = time.monotonic() + (seconds or 120)
    for row in normal_rows(2000, 5).tolist():
        if time.monotonic() > deadline or done():
            assert seconds or done()
            return
        rig.produce([row] * len(keys), keys=keys)
        time.sleep(0.2)


def published(rig):
    return [(alarm["key"], alarm["kind"], alarm["triggered_by"]) for alarm in rig.alarms()]


def test_a_key_that_stops_is_one_change_through_a_kill_and_its_return_the_recovery(rig):
    rig.prepare()
    doomed = rig.doomed_worker("before-silence", "--stream-by", "key", *SILENCE)
    keep_sending(rig, [b"a", b"b"], done=lambda: rig.offset() > 0)
    keep_sending(rig, [b"a"], done=lambda: doomed.process.poll() is not None)
    assert not rig.records()
    worker = rig.worker("--stream-by", "key", *SILENCE)
    keep_sending(rig, [b"a"], done=lambda: "b: change: has sent nothing for 3 s" in worker.log)
    keep_sending(rig, [b"a"], 2)
    assert rig.states() == {"b": "silent", "a": "watching"}
    keep_sending(rig, [b"a"], done=lambda: worker.metric('streams{state="silent"}') == 1)
    newest, oldest = (
        worker.metric(f'{name}_timestamp_seconds{{partition="0"}}')
        for name in ("last_seen", "quietest_stream")
    )
    assert time.time() - 30 < newest > oldest + 3
    keep_sending(rig, [b"a", b"b"], done=lambda: "sends again" in worker.log)
    worker.stop()
    assert published(rig) == [("b", "change", "silence"), ("b", "recovery", "silence")]
    for alarm in rig.alarms():
        jsonschema.validate(alarm, json.loads((ROOT / "docs/alarm.schema.json").read_text()))
    # The killed worker counts as alive until its last heartbeat runs out.
    until(lambda: rig.states() == {"a": "unwatched", "b": "unwatched"}, 20)
    assert "none is alive" in rig.run("status").stdout
    assert "it has sent nothing for 3 s; 20" in rig.run("alarms", "--once", "--key", "b").stdout
    for unwanted in ("--key", "a"), ("--since", "now"):
        assert not rig.run("alarms", "--once", *unwanted).stdout


def test_a_backlog_and_a_frozen_worker_are_no_silence_but_a_quiet_partition_is(rig):
    rig.prepare()
    for age, row in zip((9000, 6000, 3000), normal_rows(3).tolist(), strict=True):
        stamp = int(1000 * (time.time() - age))
        rig.producer.send(rig.topics["observations"], json.dumps(row).encode(), timestamp_ms=stamp)
    worker = rig.worker(*SILENCE, "--session-timeout", 30)
    keep_sending(rig, [None], done=lambda: rig.offset() > 3)
    worker.signal(signal.SIGSTOP)
    keep_sending(rig, [None], 5)
    worker.signal(signal.SIGCONT)
    keep_sending(rig, [None], 4)
    assert not rig.records()
    worker.wait_for("has sent nothing")
    assert published(rig) == [(None, "change", "silence")]


@pytest.mark.kafka
def test_a_partition_that_ends_in_a_transactions_marker_goes_silent_too(rig):
    rig.prepare()
    worker = rig.worker(*SILENCE)
    (producer := rig.new_producer(transactional_id=rig.name)).init_transactions()
    producer.begin_transaction()
    rig.produce(normal_rows(5).tolist(), producer=producer)
    producer.commit_transaction()
    worker.wait_for("has sent nothing")
    worker.kill()
    until(lambda: not rig.status()["workers"], 20)
