"""A new reference version ends the changes that it cannot see, and hides no other."""

import numpy as np
import pytest

from tests.services.support.rig import normal_rows, until

OLD, RENAMED = ("flow", "load", "temp"), ("flow", "load", "temp_c", "amps")
ARGUMENTS = "--recalibrate-seconds", 0


def readings(names, count, seed, **shifts):
    rows = 10 + normal_rows(count, seed, len(names)) + np.array([shifts.get(n, 0) for n in names])
    return [dict(zip(names, row, strict=True)) for row in rows.tolist()]


def send(rig, names, count, seed, **shifts):
    rig.produce(readings(names, count, seed, **shifts))
    rig.settle()


def send_reference(rig, names, seed, replaces=False, **shifts):
    if replaces:
        assert rig.run("reset", "--reference", "--yes").returncode == 0
    rig.produce([readings(names, 600, seed, **shifts)], "reference")


def story(rig):
    """Return each change's first feature, or None for a recovery, with its version."""
    return [
        (alarm["features"][0]["name"] if alarm["features"] else None, alarm["reference_version"])
        for alarm in rig.alarms()
    ]


def alarmed_worker(rig, names, doomed_at=None, **shifts):
    """Start a worker on the old reference, and send it 100 normal rows and 200 of these."""
    rig.create_topics()
    send_reference(rig, OLD, 0)
    worker = rig.doomed_worker(doomed_at, *ARGUMENTS) if doomed_at else rig.worker(*ARGUMENTS)
    send(rig, OLD, 100, 1)
    send(rig, names, 200, 2, **shifts)
    assert story(rig) == [("temp", 1)]
    return worker


@pytest.mark.parametrize("replaces", [True, False], ids=["replaced", "added to"])
def test_a_sensor_is_renamed_and_another_added_without_a_blind_spell(rig, replaces):
    worker = alarmed_worker(rig, RENAMED)
    send_reference(rig, RENAMED, 3, replaces)
    until(lambda: worker.metric("reference_version") == 2)
    send(rig, RENAMED, 5, 4)
    send(rig, RENAMED, 200, 5, amps=20)
    send(rig, RENAMED, 2000, 6)
    assert story(rig) == [("temp", 1), (None, 2), ("amps", 2), (None, 2)]
    _, recovery, change, _ = rig.alarms()
    assert recovery["index"] == 299 and 305 <= change["index"] < 315


@pytest.mark.parametrize("step", ["before-switch", "after-switch", "after-recovery"])
def test_the_recovery_comes_without_another_row_and_survives_a_kill(rig, step):
    doomed = alarmed_worker(rig, RENAMED, step)
    send_reference(rig, RENAMED, 3, replaces=True)
    doomed.process.wait(120)
    rig.worker(*ARGUMENTS)
    until(lambda: len(rig.alarms()) == 2)
    send(rig, RENAMED, 50, 4, amps=20)
    assert story(rig) == [("temp", 1), (None, 2), ("amps", 2)]
    assert rig.alarms()[1]["id"].endswith(":0:299:version-2")
    assert len(rig.records()) == 3 + (step == "after-recovery")


def test_a_change_ends_at_a_version_to_which_it_is_normal(rig):
    alarmed_worker(rig, OLD, temp=5)
    send_reference(rig, OLD, 3, replaces=True, temp=5)
    until(lambda: len(rig.alarms()) == 2)
    send(rig, OLD, 20, 4, temp=10)
    assert story(rig) == [("temp", 1), (None, 2), ("temp", 2)]


def test_a_change_that_is_still_visible_is_not_raised_again_and_hides_no_other(rig):
    worker = alarmed_worker(rig, OLD, temp=5)
    send_reference(rig, OLD, 3)
    until(lambda: worker.metric("reference_version") == 2)
    send(rig, OLD, 400, 4, temp=5)
    assert story(rig) == [("temp", 1)]

    send_reference(rig, OLD, 5)
    until(lambda: worker.metric("reference_version") == 3)
    send(rig, OLD, 100, 6)  # the change is over, but its recovery is not due yet
    worker.kill()
    rig.worker(*ARGUMENTS)
    send(rig, OLD, 50, 7, load=5)
    assert story(rig) == [("temp", 1), ("load", 3)]


def test_only_the_keys_whose_change_is_gone_recover(rig):
    rig.create_topics()
    keys = [b"a", b"b"]
    rig.produce([readings(OLD, 600, 0), readings(OLD, 600, 1)], "reference", keys=keys)
    rig.worker(*ARGUMENTS, "--stream-by", "key")
    rig.produce([readings(RENAMED, 100, 2), readings(OLD, 100, 3, load=5)], keys=keys)
    rig.settle()
    rig.produce([readings(RENAMED, 600, 4)], "reference", keys=keys)
    until(lambda: rig.states() == {"a": "watching", "b": "changed"})
    until(lambda: len(rig.alarms()) == 3)
    assert rig.alarms()[2]["id"].endswith(":version-2:a")
