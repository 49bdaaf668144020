"""Profiles and detectors of release 0.2.0 load in full, and continue where they stopped."""

import io
import json
import subprocess

import numpy as np
import pandas as pd
import pytest

from nncusum_stream import Profile, calibrate
from tests.detection.helpers import normal
from tests.fixtures.record import FAULTS, SAVED_AT, own_network
from tests.serde.fixtures import stored
from tests.services.support.rig import COMMAND

CASES = stored(2, "detectors")


def opened(name, data=None):
    network = own_network if name == "own network" else None
    return Profile.from_bytes(data or CASES[name]["profile"], network=network)


def read(case, detector, end=None):
    rows = np.frombuffer(case["rows"], "<f4").reshape(-1, case["width"])
    part = slice(detector.count, end)
    return detector.update(rows[part], case["times"] and case["times"][part])


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("stage", SAVED_AT)
def test_a_detector_continues_to_the_events_of_its_release(name, stage):
    case = CASES[name]
    saved = case["detectors"][stage]
    profile = opened(name)
    upgraded = opened(name, profile.to_bytes())
    detector = upgraded.restore(saved["bytes"])
    assert upgraded.kinds == case["kinds"]
    assert (detector.count, detector.changed) == (SAVED_AT[stage], saved["changed"])
    assert bool(detector.memories) == bool(saved["memories"])

    events = read(case, detector, SAVED_AT[stage] + 20)
    events += read(case, profile.restore(detector.to_bytes()))
    released = [event for event in case["events"] if event["index"] >= SAVED_AT[stage]]
    if (name, stage) == ("dependent, adapt", "in a change"):
        # Its rows are collected anew, so the fault ends before it has become the new normal.
        repeat = released[1] | {"resembles": case["events"][0]["index"]}
        released = [{"kind": "recovery", "index": FAULTS[0].stop}, repeat]
    assert [event.kind for event in events] == [event["kind"] for event in released]
    for event, original in zip(events, released, strict=True):
        if event.kind == "recovery":
            assert FAULTS[0].stop <= event.index < original["index"] + 100
        else:
            # A network starts again at the recovery, and its delay depends on that row.
            is_restarted = name in ("paper", "onnc", "onnr") and events[0] is not event
            assert abs(event.index - original["index"]) <= (100 if is_restarted else 20)
            assert event.features[0].name == "0"
            assert (event.resembles is None) == (original["resembles"] is None)


@pytest.mark.parametrize("name", ["nn-cusum", "dependent"])
def test_memories_are_taken_over(name):
    case = CASES[name]
    memories = case["detectors"]["remembering"]["memories"]
    detector = opened(name).take_over(SAVED_AT["remembering"], memories=memories)
    assert [event.resembles for event in read(case, detector)] == [case["events"][0]["index"]]


def detect(folder, profile, stream, *flags):
    (folder / "saved").write_bytes(profile)
    (folder / "recent.csv").write_text(stream)
    command = [*COMMAND, "detect", "--profile", "saved", "recent.csv", "--json", *flags]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    return [json.loads(line) for line in done.stdout.splitlines()], done.stderr


@pytest.mark.parametrize("name", ["one", "by key"])
def test_a_profile_that_the_commands_saved_opens_in_them_and_in_python(name, tmp_path):
    saved = stored(2, "saved")[name]
    events, _ = detect(tmp_path, saved["file"], saved["stream"], *saved["flags"])
    frame = pd.read_csv(io.StringIO(saved["stream"]))
    for event, original in zip(events, saved["events"], strict=True):
        key = event.get("key")
        assert key == original.get("key") and abs(event["index"] - original["index"]) <= 10
        detector = Profile.from_bytes(saved["file"], key=key).detector()
        [change] = detector.update(frame[frame.host == (key or "a")])
        assert (change.index, change.features[0].name) == (event["index"], "load")


def test_one_profile_is_picked_from_a_file_of_several_keys(tmp_path):
    saved = stored(2, "saved")
    file = saved["by key"]["file"]
    for key, cause in (None, "pick one with key=.* a, b"), ("c", "its keys are a, b"):
        with pytest.raises(ValueError, match=cause):
            Profile.from_bytes(file, key=key)
    assert [Profile.from_bytes(file, key=key).rows for key in ("", "a")] == [1000, 500]
    assert "--profile-key" in detect(tmp_path, file, saved["one"]["stream"])[1]
    [event], _ = detect(tmp_path, file, saved["one"]["stream"], "--profile-key", "a")
    assert event["index"] == saved["one"]["events"][0]["index"]


def test_a_profile_from_python_opens_in_the_commands_and_takes_the_files_times(tmp_path):
    rows = normal(2000, 2)
    times = 1_740_960_000 + 3600 * np.arange(2000)
    rows[:, 0] += 10 * np.sin(2 * np.pi * times / 86_400)
    rows[1500:, 0] -= 20 * np.sin(2 * np.pi * times[1500:] / 86_400)  # only the clock shows this
    profile = calibrate(rows[:1500], names=["a", "b"], times=times[:1500])
    stream = pd.DataFrame({"time": times, "a": rows[:, 0], "b": rows[:, 1]})[1500:]
    events, _ = detect(tmp_path, profile.to_bytes(), stream.to_csv(index=False))
    expected = profile.detector().update(rows[1500:], times[1500:])
    assert expected and [e["index"] for e in events] == [e.index for e in expected]
