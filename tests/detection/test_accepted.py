"""These tests cover streams that have accepted normal states beside their reference."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nncusum_stream import calibrate
from nncusum_stream.calibration.accepted import accepted_profile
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
    raised, events = events_of(profiles, rows_of((before, 600), (fault, 300), (after, 900)))
    changes = [row for kind, row in raised if kind == "change"]
    recovery = raised[-1]
    assert 600 <= changes[0] < 720 and not any(row < 900 for row in changes[1:])
    assert recovery[0] == "recovery" and 900 < recovery[1] < 1300
    assert events[0].features[0].name == str(np.argmax(np.abs(np.subtract(fault, before))))


def test_a_short_burst_is_raised_although_a_wider_state_is_accepted(profiles):
    wide = accepted_profile(profiles[0], Table(2 * rows_of((OLD, 1000))))
    rows = rows_of((OLD, 500))
    burst = rows.copy()
    burst[100:] += 30
    end = profiles[0].detector().update(burst)[0].index + 1
    burst[end:] = rows[end:]
    raised, _ = events_of([wide, profiles[0]], burst)
    assert [kind for kind, _ in raised] == ["change", "recovery"]


@settings(max_examples=5)
@given(st.lists(st.integers(0, 1500), min_size=6, max_size=12, unique=True))
def test_batching_and_restoring_change_no_event(profiles, cuts):
    rows = rows_of((NEW, 100), (OLD, 300), (NEW, 40), (FAULT, 200), (OLD, 500), (FAULT, 360))
    detector = MultiStateDetector(profiles, 0, False, 0, b"")
    events = []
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
    outage = int(4.5 * DAY)
    values[outage:] = 0
    raised, _ = events_of(profiles, values[DAY:], times[DAY:])
    assert raised[0][0] == "change" and 0 <= raised[0][1] + DAY - outage < 20


def test_a_machine_that_is_off_can_be_accepted(profiles):
    off = accepted_profile(profiles[0], Table(np.zeros((150, 4))))
    rows = np.vstack([np.zeros((300, 4)), rows_of((OLD, 400)), np.zeros((400, 4))])
    assert events_of([profiles[0], off], rows)[0] == []
