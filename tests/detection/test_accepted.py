"""A stream with several normal states, and keys that join late."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nncusum_stream import calibrate
from nncusum_stream.calibration.accepted import accepted_profile
from nncusum_stream.calibration.new_keys import rows_to_learn
from nncusum_stream.detection.api.multi_state import MultiStateDetector
from nncusum_stream.tabular.table import Table
from tests.detection.test_cycles import DAY, clock, load

OLD, NEW, FAULT = [0, 0, 0, 0], [4, 0, 0, 0], [0, 0, 4, 0]


def rows_of(*parts, seed=1):
    rng = np.random.default_rng(seed)
    return np.vstack([rng.normal(size=(count, 4)) + level for level, count in parts])


@pytest.fixture(scope="module")
def profiles():
    base = calibrate(rows_of((OLD, 2000), seed=7))
    return [base, accepted_profile(base, Table(rows_of((NEW, 400), seed=8)))]


def events_of(profiles, rows, times=None):
    events = MultiStateDetector(profiles, 0, False, 0, b"").read(Table(rows, times)).events
    return [(event.kind, event.index) for event in events], events


def test_moving_between_normal_states_raises_nothing(profiles):
    visits = [(level, count) for count in (2000, 300, 60, 30, 500) for level in (NEW, OLD)]
    assert events_of(profiles, rows_of(*visits))[0] == []


@pytest.mark.parametrize("before", [OLD, NEW])
@pytest.mark.parametrize("after", [OLD, NEW])
@pytest.mark.parametrize("fault", [FAULT, [2, 0, 0, 0], [8, 0, 0, 0]])
def test_any_other_state_is_one_change_and_either_normal_one_ends_it(
    profiles, before, after, fault
):
    found, events = events_of(profiles, rows_of((before, 600), (fault, 300), (after, 900)))
    changes, recovery = [row for kind, row in found if kind == "change"], found[-1]
    assert 600 <= changes[0] < 720 and not any(row < 900 for row in changes[1:])
    assert recovery[0] == "recovery" and 900 < recovery[1] < 1300
    assert events[0].features[0].name == str(np.argmax(np.abs(np.subtract(fault, before))))


def test_a_blip_that_a_wider_state_never_saw_is_still_raised(profiles):
    wide = accepted_profile(profiles[0], Table(2 * rows_of((OLD, 1000))))
    rows = rows_of((OLD, 500))
    burst = rows.copy()
    burst[100:] += 30
    end = profiles[0].detector().update(burst)[0].index + 1
    burst[end:] = rows[end:]
    found, _ = events_of([wide, profiles[0]], burst)
    assert [kind for kind, _ in found] == ["change", "recovery"]


@settings(max_examples=5)
@given(st.lists(st.integers(0, 1500), min_size=6, max_size=12, unique=True))
def test_cuts_and_restores_change_no_event(profiles, cuts):
    rows = rows_of((NEW, 100), (OLD, 300), (NEW, 40), (FAULT, 200), (OLD, 500), (FAULT, 360))
    detector, events = MultiStateDetector(profiles, 0, False, 0, b""), []
    for part in np.split(rows, sorted(cuts)):
        events += detector.read(Table(part)).events
        detector = MultiStateDetector.from_bytes(profiles, detector.to_bytes())
    assert events == events_of(profiles, rows)[1] != []


@pytest.mark.parametrize("move", [lambda x: x + 150, lambda x: 2 * x], ids=["shift", "gain"])
def test_a_part_of_a_day_is_enough_to_accept_a_cycle_at_a_new_level(move):
    before, rows = np.arange(8 * DAY), np.arange(8 * DAY, 13 * DAY)
    base = calibrate(load(before), times=clock(before))
    values, times = move(load(rows, 1)), clock(rows).astype(float)
    seen = slice(DAY // 4, DAY // 4 + 110)
    profiles = [base, accepted_profile(base, Table(values[seen], times[seen]))]
    values[(outage := int(4.5 * DAY)) :] = 0
    found, _ = events_of(profiles, values[DAY:], times[DAY:])
    assert found[0][0] == "change" and 0 <= found[0][1] + DAY - outage < 20


def test_a_machine_that_is_off_can_be_accepted(profiles):
    off = accepted_profile(profiles[0], Table(np.zeros((150, 4))))
    rows = np.vstack([np.zeros((300, 4)), rows_of((OLD, 400)), np.zeros((400, 4))])
    assert events_of([profiles[0], off], rows)[0] == []


def test_a_new_key_learns_only_where_the_others_differ():
    def keys(levels, scales=(1, 1, 1)):
        parts = enumerate(zip(levels, scales, strict=True))
        return [calibrate(s * rows_of((level, 500), seed=k)) for k, (level, s) in parts]

    assert rows_to_learn(keys([OLD] * 3)) == rows_to_learn(keys([OLD], [1])) == 0
    assert rows_to_learn(keys([OLD, NEW, FAULT])) == 400
    assert rows_to_learn(keys([OLD] * 3, [1, 3, 9])) == 400
