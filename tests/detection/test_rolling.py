import numpy as np
import pytest

from nncusum_stream import Maintenance, Profile, Rule, calibrate
from nncusum_stream.calibration.accepted import accepted_profile
from nncusum_stream.tabular.table import Table
from tests.detection.helpers import autoregressive, is_the_same_in_pieces, normal, story

WINDOW = 2800


@pytest.fixture(scope="module", params=[normal, autoregressive])
def source(request):
    return request.param


@pytest.fixture(scope="module")
def profile(source):
    return calibrate(source(3000, 2), rolling=WINDOW)


def kinds(events):
    return [(kind, name) for kind, _, name in events]


def test_a_slow_drift_is_followed_and_a_fault_is_not(source):
    reference, rows = source(3000, 2), source(16_000, 2, seed=1)
    rows[:, 0] += np.arange(16_000) * (1 / 40_000 if source is normal else 1 / 7000)
    rows[15_600:, 1] += 8
    assert story(calibrate(reference), rows)[0][1] < 15_600
    [(_, index, name)] = story(calibrate(reference, rolling=WINDOW), rows)
    assert 15_600 <= index < 15_630 and name == "1"


def test_a_lasting_step_ends_in_a_recovery_and_later_faults_are_seen(profile, source):
    rows = source(7000, 2, seed=1)
    rows[500:, 0] += 10
    rows[1800:1900, 1] += 10
    rows[6500:, 0] -= 10
    events = story(profile, rows)
    ended = ("recovery", None)
    assert kinds(events) == [("change", "0"), ended, ("change", "1"), ended, ("change", "0")]
    assert 500 + WINDOW / 4 < events[1][1] < 560 + WINDOW / 4 and 6500 <= events[4][1] < 6530
    recoveries = profile.detector().update(rows)[1::2]
    assert [event.ended_by for event in recoveries] == ["adapted", None]


def test_brief_incidents_are_not_learned(profile, source):
    rows = source(6000, 2, seed=1)
    for first in range(500, 6000, 1000):
        rows[first : first + 300, 0] += 10
    changes = [index for kind, index, _ in story(profile, rows) if kind == "change"]
    assert len(changes) == 6 and all(500 <= index % 1000 < 540 for index in changes)
    scan = profile.scan(rows)
    assert abs(scan.expected[-1, 0]) < 0.5 and scan.upper[-1, 0] < 4


def test_maintenance_is_not_learned(source):
    times = 1.7e9 + 60 * np.arange(6000)
    profile = calibrate(source(3000, 2), times=times[:3000], rolling="2d")
    rows = source(3000, 2, seed=1)
    rows[100:1500] += 10
    start, until = (f"{np.datetime64(int(times[3000 + row]), 's')}" for row in (100, 1500))
    scan = profile.scan(rows, times[3000:], rules=[Maintenance(start=start, until=until)])
    assert scan.events == [] and (scan.upper[-1] < 4).all() and profile.uses_times


def test_it_is_deterministic_and_bounded_in_memory(profile, source):
    rows = source(4000, 2, seed=1)
    rows[300:400, 1] += 10
    rows[900:, 0] += 10
    assert is_the_same_in_pieces(profile, rows)
    detector = Profile.from_bytes(profile.to_bytes()).detector()
    size = detector.nbytes
    detector.update(source(4000, 2, seed=2))
    assert detector.nbytes < 1.1 * size


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rolling": "14d"}, "has no times"),
        ({"rolling": 50}, "must be from 400 to 1,000,000"),
        ({"rolling": "a while"}, "a number of rows, or like"),
        ({"rolling": 1000, "adapt": 200}, "adapt cannot be combined"),
    ],
)
def test_a_window_that_cannot_work_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        calibrate(normal(500, 2), **options)


def test_a_feature_that_was_long_missing_is_still_watched():
    rows = normal(1200, 2, seed=1)
    rows[10:450, 0] = np.nan
    rows[700:, 0] += 50
    events = story(calibrate(normal(1500, 2), rolling=1400), rows)
    assert kinds(events[:3]) == [("change", "0"), ("recovery", None), ("change", "0")]
    assert events[1][1] >= 450 and 700 <= events[2][1] < 720


def test_a_movement_is_not_learned_while_it_waits_out_min_duration():
    rows = normal(600, 2, seed=1)
    rows[200:, 0] += 5
    detector = calibrate(normal(1500, 2), rolling=1400).detector(rules=[Rule(min_duration=300)])
    assert [499 <= event.index < 520 for event in detector.update(rows)] == [True]


def test_an_accepted_state_does_not_roll_back_to_the_reference():
    base = calibrate(autoregressive(1500, 2), rolling=1400)
    rows = autoregressive(1500, 2, seed=1) + 10
    scan = accepted_profile(base, Table(rows[:500])).scan(rows[500:])
    assert (scan.lower[-1] > 5).all()


def test_long_maintenance_does_not_leave_a_model_of_a_few_rows():
    times = 1.7e9 + 60 * np.arange(3200)
    profile = calibrate(normal(1500, 2), times=times[:1500], rolling=1400)
    start, until = (f"{np.datetime64(int(times[1500 + row]), 's')}" for row in (50, 1500))
    rules = [Maintenance(start=start, until=until)]
    scan = profile.scan(normal(1700, 2, seed=1), times[1500:], rules=rules)
    assert (scan.expected[-1] == scan.expected[0]).all()
