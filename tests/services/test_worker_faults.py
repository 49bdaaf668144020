"""Tests of workers that die, freeze, join and leave. Each must end as an undisturbed run would."""

import signal
import time

import msgspec
import numpy as np
import pytest

from nncusum_stream import calibrate
from tests.services.support.rig import as_json, eventful_rows, normal_rows, until

pytestmark = pytest.mark.kafka


@pytest.mark.parametrize(
    "step",
    [
        "after-pool",
        "calibrating",
        "before-publish",
        "between-publishes",
        "before-save",
        "before-commit",
    ],
)
def test_a_kill_at_this_step_loses_nothing(rig, step):
    rig.prepare()
    rig.send(eventful_rows(1500))
    # A checkpoint is made at every chance, so saving too early would show.
    doomed = rig.doomed_worker(step, "--checkpoint-seconds", 1e-9)
    assert doomed.process.wait(120) == -signal.SIGKILL
    rig.worker()
    rig.assert_undisturbed()
    assert rig.pool.info().rows_added == 600


def test_a_fetch_that_never_reaches_the_agent_is_fetched_again(rig):
    rig.prepare()
    rig.send(eventful_rows(500))
    rig.doomed_worker("dropping").wait_for("dropped a fetch")
    rig.assert_undisturbed()


def test_lag_shows_without_a_reference_and_a_worker_that_stops_reading_is_not_alive(rig):
    rig.create_topics()
    worker = rig.doomed_worker("stalling", "--stuck-seconds", 4)
    worker.wait_for("is ours")
    rows = eventful_rows(400)
    for sent in 100, 250:
        rig.send(rows[len(rig.sent.get(0, ())) : sent])
        until(lambda: worker.metric('lag_records{partition="0"}') == len(rig.sent[0]))
    assert "Stuck" not in worker.log
    rig.send_reference(normal_rows(600))
    rig.settle()
    time.sleep(0.5)  # for the fetch that is under way
    rig.send(rows[250:])
    reason = f"it does not read {rig.topics['observations']}:0\n"
    until(lambda: worker.get("/healthz") == (503, reason))


def test_kills_at_random_times_lose_nothing(rig, rng):
    rig.prepare(partitions=2)
    parts = [iter(np.split(eventful_rows(12_000, seed), 240)) for seed in (1, 2)]
    for _ in range(3):
        worker = rig.worker("--checkpoint-seconds", 0.1)
        worker.wait_for("is ours", times=2)
        until(rig.profiles.latest)
        for _ in range(rng.integers(20, 80)):
            for partition in (0, 1):
                rig.send(next(parts[partition]), partition)
        worker.kill()
    rig.worker()
    rig.assert_undisturbed()


def test_sigterm_exits_zero_after_a_checkpoint(rig):
    rig.prepare()
    worker = rig.worker("--checkpoint-seconds", 3600)
    rig.send(normal_rows(123, 1))
    until(lambda: worker.metric("observations_total") == 123)
    assert rig.offset() == 0
    worker.stop()
    assert rig.offset() == 123
    with rig.admin() as admin:
        assert 123 in [o.offset for o in admin.list_group_offsets(rig.name)[rig.name].values()]


def test_sigterm_in_a_backlog_saves_all_that_was_read_and_repeats_no_event(rig):
    rig.prepare()
    rig.send(eventful_rows(40_000))
    for _ in range(2):
        worker = rig.worker("--checkpoint-seconds", 3600)
        worker.wait_for("change at row")
        worker.stop()
        assert worker.log.endswith("Stopped after a checkpoint\n")
        assert all(" INFO " in line and "[^" not in line for line in worker.log.splitlines())
        assert rig.checkpoints().load_checkpoint().recent_alarms[-1] == rig.alarms()[-1]
    rig.worker()
    rig.assert_undisturbed()
    assert len(rig.records()) == len(rig.alarms())


def test_sigterm_that_cannot_checkpoint_says_so(rig):
    rig.prepare()
    worker = rig.worker("--checkpoint-seconds", 3600)
    rows = eventful_rows(700)
    rig.send(rows[:150])
    until(lambda: worker.metric("observations_total") == 150)
    rig.redis.config_set("maxmemory", 1)
    try:
        worker.stop()
    finally:
        rig.redis.config_set("maxmemory", 0)
    assert "Stopped without a last checkpoint" in worker.log
    rig.send(rows[150:])
    rig.worker().wait_for("is ours from offset 0")
    rig.assert_undisturbed()


def test_scaling_one_three_one_under_load_with_a_partition_added(rig):
    rig.prepare(partitions=3)
    parts = [iter(np.split(eventful_rows(60_000, seed), 3000)) for seed in range(1, 5)]

    def load_until(condition, partitions):
        def step():
            for partition in range(partitions):
                rig.send(next(parts[partition]), partition)
            return condition()

        until(step)

    first = rig.worker()
    load_until(lambda: rig.offset() > 400, 3)
    others = rig.worker(), rig.worker()
    load_until(lambda: all(worker.metric("observations_total") > 400 for worker in others), 3)
    with rig.admin() as admin:
        admin.create_partitions({rig.topics["observations"]: 4})
    rig.producer = rig.new_producer()
    for worker in first, others[0]:
        worker.signal(signal.SIGTERM)
    load_until(lambda: rig.offset(3) > 400 and first.process.poll() is not None, 4)
    rig.assert_undisturbed()
    assert [first.process.wait(60), others[0].process.wait(60)] == [0, 0]


def test_a_frozen_worker_that_wakes_is_fenced_out(rig):
    rig.prepare()
    rows = eventful_rows(1500)
    frozen = rig.worker("--checkpoint-seconds", 3600)
    rig.send(rows[:150])
    until(lambda: frozen.metric("observations_total") == 150)
    frozen.signal(signal.SIGSTOP)  # holding state that it has not saved
    rig.send(rows[150:1000])
    second = rig.worker()
    rig.settle()
    second.stop()
    frozen.signal(signal.SIGCONT)
    frozen.wait_for("is ours", times=2)
    assert "Fenced out" in frozen.log
    assert "is ours from offset 1000" in frozen.log
    read = frozen.metric("observations_total")
    rig.send(rows[1000:])
    until(lambda: frozen.metric("observations_total") == read + 500)
    frozen.stop()
    rig.assert_undisturbed()


def publish_version_2(rig, reference):
    version_info = msgspec.structs.replace(rig.profiles.latest(), version=2, digest="second")
    assert rig.profiles.publish(version_info, {None: calibrate(reference).to_bytes()}, 0)


@pytest.mark.parametrize("step", ["before-switch", "after-switch", "before-save"])
def test_a_kill_around_a_switch_of_version_changes_no_event(rig, step):
    rig.prepare()
    rows, more = eventful_rows(1600), normal_rows(400, 5)
    doomed = rig.doomed_worker(step, "--recalibrate-seconds", 0, "--checkpoint-seconds", 3600)
    rig.send(rows[:150])
    until(lambda: doomed.metric("observations_total") == 150)
    if step == "before-save":  # an event of version 1 is out, unsaved, when version 2 comes
        rig.send(rows[150:250])
        doomed.process.wait(120)
        publish_version_2(rig, more)
        assert rig.records() and rig.offset() == 0
    else:
        rig.send_reference(more)
        until(lambda: doomed.metric("reference_version") == 2)
        rig.send(rows[150:250])
        doomed.process.wait(120)
    worker = rig.worker("--recalibrate-seconds", 0)
    until(lambda: worker.metric("reference_version") == 2)
    rig.send(rows[250:])
    rig.settle()

    switch = 150 if step == "after-switch" else int(worker.wait_for(r"version 2 from offset (\d+)"))
    old = rig.profile(1).detector()
    events = old.update(rows[:switch])
    new = rig.profile(2).take_over(old.count, old.changed)
    events = [as_json(event) for event in events + new.update(rows[switch:])]
    assert [{name: alarm[name] for name in events[0]} for alarm in rig.alarms()] == events
    assert [event["kind"] for event in events] == ["change", "recovery"] * 4
    assert rig.detector_bytes() == new.to_bytes()
