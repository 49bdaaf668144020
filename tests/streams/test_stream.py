"""The stages of a stream, their transitions, and what survives saving and loading."""

import msgspec
import numpy as np
import pytest

from nncusum_stream.serde.envelope import DamagedError, UnreadableError
from nncusum_stream.service.streams.stages import (
    CatchingUp,
    Detecting,
    LearningAsNewKey,
    LearningFirstRows,
    WaitingForProfile,
)
from nncusum_stream.service.streams.state import StreamState
from nncusum_stream.store.accepted import Acceptance, AcceptedRows
from nncusum_stream.store.values import dump, load
from tests.services.support.rig import eventful_rows, normal_rows
from tests.streams.helpers import Harness, LocalContext, LocalVersion, profile

ROWS = eventful_rows(800)  # changed in rows 200 to 299 and 600 to 699


def events_of(harness):
    return [located.event for located in harness.events]


def test_a_stream_with_a_profile_gives_the_librarys_events_with_their_offsets():
    harness = Harness(LocalVersion())
    assert harness.stage is Detecting
    harness.send(ROWS)
    assert events_of(harness) == profile().detector().update(ROWS)
    assert harness.kinds == ["change", "recovery"] * 2
    for event, offset, _, _, onset_offset, *_ in harness.events:
        assert (offset, onset_offset) == (2 * event.index, 2 * event.change_index)


@pytest.mark.parametrize("stage", [LearningFirstRows, LearningAsNewKey])
def test_a_learning_stream_starts_again_after_useless_rows_and_then_detects(stage):
    if stage is LearningFirstRows:
        harness = Harness(None, LocalContext(learn_first=400))
    else:
        harness = Harness(LocalVersion(new_key_rows=400))
    harness.send(np.full((400, 4), np.nan))
    assert harness.stage is stage and not harness.stream.stage.rows
    rows = np.vstack([normal_rows(400), ROWS[:400]]) + 50
    harness.send(rows[:399])
    assert harness.stage is stage and harness.stream.summary.state == "learning"
    harness.send(rows[399:])
    assert harness.stage is Detecting and harness.kinds == ["change", "recovery"]
    assert 1000 <= harness.events[0].event.index < 1020
    assert harness.save().profile and not harness.save().profile


@pytest.mark.parametrize("is_reloaded", [False, True])
def test_rows_that_wait_for_a_pending_profile_are_read_once_it_comes(is_reloaded):
    harness = Harness(version := LocalVersion(own={"a": None}))
    harness.send(ROWS[:350])
    assert harness.stream.catch_up() == harness.events == []
    assert harness.stage is WaitingForProfile and harness.stream.summary.waiting_rows == 350
    version.own["a"] = profile(5)
    if is_reloaded:
        harness.reload()
        assert harness.stage is CatchingUp
    harness.events += harness.stream.catch_up()
    assert harness.stage is Detecting and harness.stream.summary.waiting_rows == 0
    assert events_of(harness) == profile(5).detector().update(ROWS[:350]) != []


@pytest.mark.parametrize(("width", "kept"), [(4, 50), (3, 0)])
def test_waiting_rows_outlast_a_version_only_if_they_fit_its_features(width, kept):
    harness = Harness(LocalVersion(own={"a": None}))
    harness.send(ROWS[:50])
    harness.switch_to(LocalVersion(2, own={"a": None}, width=width))
    assert len(harness.stream.stage.rows) == harness.stream.summary.waiting_rows == kept


def test_a_new_version_does_not_raise_an_open_change_again():
    harness = Harness(LocalVersion())
    harness.send(ROWS[:250])
    harness.switch_to(LocalVersion(2))
    harness.send(ROWS[250:400])
    assert harness.kinds == ["change", "recovery"]


def test_a_new_key_keeps_its_detector_until_a_version_has_a_profile_for_it():
    harness = Harness(LocalVersion(new_key_rows=400))
    harness.send(normal_rows(450, 3))
    detector = harness.stream.stage.runner.detector.to_bytes()
    harness.switch_to(LocalVersion(2, new_key_rows=400))
    assert harness.stream.stage.runner.detector.to_bytes() == detector
    harness.switch_to(LocalVersion(3, own={"a": None}, new_key_rows=400))
    assert harness.stage is WaitingForProfile


def test_only_an_event_makes_a_checkpoint_store_the_detector():
    harness = Harness(LocalVersion())
    harness.send(ROWS[:100])
    assert not load(StreamState, "", harness.save().state).detector
    harness.send(ROWS[100:150])
    assert harness.save().state is None and len(harness.stored.journal) == 2
    harness.send(ROWS[150:220])
    assert load(StreamState, "", harness.save().state).detector and not harness.stored.journal


def test_a_damaged_state_is_told_from_an_intact_one_that_cannot_be_loaded():
    harness = Harness(LocalVersion())
    harness.send(ROWS[:250])
    state = harness.save().state
    of_other_profile = msgspec.structs.replace(
        load(StreamState, "", state), detector=profile(0, 3).detector().to_bytes()
    )
    for data, error in (state[:-1], DamagedError), (dump(of_other_profile), UnreadableError):
        harness.stored = harness.stored._replace(state=data)
        with pytest.raises(error):
            harness.reload()


def with_an_accepted_state():
    rows = AcceptedRows("id", "key a", 0, (normal_rows(400, 6) + 9).tolist(), [None] * 400)
    return Harness(LocalVersion(), LocalContext(rows), (Acceptance("state", "id", "key a", 1),))


HARNESSES = {
    "shared profile": lambda: Harness(LocalVersion()),
    "pending profile": lambda: Harness(LocalVersion(own={"a": None})),
    "new key": lambda: Harness(LocalVersion(new_key_rows=400)),
    "learn first": lambda: Harness(None, LocalContext(learn_first=400)),
    "accepted state": with_an_accepted_state,
}


def run(harness, random=None):
    """Send the same rows, and if `random` is given, cut, save and reload them at random."""
    for rows in np.vstack([normal_rows(400, 2), ROWS[:220]]), ROWS[220:]:
        cuts = np.sort(random.integers(len(rows), size=12)) if random else []
        for part in np.split(rows, cuts):
            harness.send(part)
            for _ in range(random.integers(3) if random else 0):
                random.choice([harness.save, harness.reload])()
        if harness.version and harness.version.own:
            harness.version.own["a"] = profile(5)
            if random:
                harness.reload()
    return harness.events, harness.stream.stage.runner.detector.to_bytes()


@pytest.mark.parametrize("make", HARNESSES.values(), ids=HARNESSES)
def test_saving_and_loading_at_any_point_changes_no_event(make):
    events, detector = run(make())
    assert len(events) == 4
    for seed in range(3):
        assert run(make(), np.random.default_rng(seed)) == (events, detector)
