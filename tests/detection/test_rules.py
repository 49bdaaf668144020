from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nncusum_stream import Maintenance, Profile, Rule, calibrate
from nncusum_stream.detection.api.multi_state import MultiStateDetector
from nncusum_stream.tabular.table import Table
from tests.detection.helpers import autoregressive, normal

LEVELS = np.array([8, 200, 50])
NAMES = "cpu", "latency", "other"
MONDAY = datetime(2026, 3, 2, tzinfo=UTC).timestamp()
TIMES = MONDAY + 300 * np.arange(3000)  # 288 to a day
WINDOW = Maintenance(weekly="Tue 02:00-06:00", timezone="Europe/Berlin")  # rows 300 to 347


@pytest.fixture(scope="module", params=[normal, autoregressive])
def source(request):
    return request.param


@pytest.fixture(scope="module")
def profile(source):
    return calibrate(LEVELS + source(3000, 3), names=NAMES)


@pytest.fixture
def rows(source):
    return LEVELS + source(2000, 3, seed=1)


def assert_events(profile, rows, rules, *expected):
    """Each expected event is a change's feature, or None for a recovery, and its range of rows."""
    events = profile.detector(rules=rules).update(rows, TIMES[: len(rows)])
    found = [(event.features[0].name if event.features else None, event.index) for event in events]
    assert [name for name, _ in found] == [name for name, *_ in expected], found
    for (_, index), (_, first, end) in zip(found, expected, strict=True):
        assert first <= index < end, found


def test_values_below_a_floor_are_ignored_and_end_a_change(profile, rows):
    rows[200:600, 0] += 8
    rows[900:1000, 0] += 40
    rows[1000:, 0] += 7
    rule = Rule(features="cpu", ignore_below=20)
    assert_events(profile, rows, [rule], ("cpu", 900, 915), (None, 1000, 1150))
    assert profile.detector().update(rows)[0].index < 260


@pytest.mark.parametrize("fall", [0.5, 1, 3, 40])
def test_a_fall_of_any_size_is_ignored_and_a_rise_is_not(profile, rows, fall):
    rows[200:1200, 1] -= fall
    rows[1700:, 1] += 15
    assert_events(profile, rows, [Rule(features="lat*", direction="up")], ("latency", 1700, 1720))


@pytest.mark.parametrize("min_change", [40, "20%"])
def test_an_ignored_movement_hides_no_other(profile, rows, min_change):
    rows[200:, 1] += 30
    rows[600:800, 2] += 15
    rows[1400:, 1] += 30
    expected = ("other", 600, 620), (None, 800, 950), ("latency", 1400, 1430)
    assert_events(profile, rows, [Rule(features=["latency"], min_change=min_change)], *expected)


@pytest.mark.parametrize("min_duration", [25, "2h"])
def test_a_fault_must_last(profile, rows, min_duration):
    rows[200:215, 0] += 30
    rows[1000:, 0] += 30
    assert_events(profile, rows, [Rule(min_duration=min_duration)], ("cpu", 1024, 1040))


def test_a_later_rule_overrides_an_earlier_one(profile, rows):
    rows[200:, [0, 1]] -= 15
    rules = [Rule(direction="up"), Rule(features="latency", direction="both")]
    assert_events(profile, rows, rules, ("latency", 200, 220))


def test_a_rule_raises_no_false_alarm(profile, source):
    rules = [Rule(direction="up"), Rule(features="cpu", ignore_below=8, min_change=1)]
    assert profile.detector(rules=rules).update(LEVELS + source(60_000, 3, seed=2)) == []


def test_a_rule_for_all_features_turns_the_dial(profile, rows):
    rows[500:600, 2] += 6
    events = profile.detector(rules=[Rule(alarm_at=90)]).update(rows)
    assert events == profile.detector(alarm_at=90).update(rows) != profile.detector().update(rows)


def test_dependent_features_have_a_dial_each():
    profile, rows = calibrate(autoregressive(3000, 3), names=NAMES), autoregressive(2000, 3, 1)
    rows[300:330, 0] += 8
    rows[1000:1030, 1] += 8
    assert len(profile.detector().update(rows)) == 4
    quiet = Rule(features="cpu", alarm_at=99)
    assert_events(profile, rows, [quiet], ("latency", 1000, 1030), (None, 1030, 1200))


def test_a_rule_applies_to_a_constant():
    rows = np.column_stack([normal(3000, 1), np.zeros(3000)])
    profile = calibrate(rows[:2000], names=["load", "errors"])
    rows[2200:2400, 1], rows[2700:, 1] = 3, 9
    rule = Rule(features="errors", ignore_below=5)
    assert_events(profile, rows[2000:], [rule], ("errors", 700, 720))


def test_maintenance_hides_what_is_in_it_and_teaches_nothing(profile, rows):
    rows[300:348, 0] += 60
    rows[300:348, 1] = np.nan
    rows[500:, 0] += 15
    assert_events(profile, rows, [WINDOW], ("cpu", 500, 520))


def test_a_fault_that_outlasts_maintenance_alarms_at_its_end(profile, rows):
    rows[320:, 0] += 15
    assert_events(profile, rows, [WINDOW], ("cpu", 348, 380))


def test_a_change_lasts_through_maintenance(profile, rows):
    rows[200:1200, 0] += 15
    window = Maintenance(start=datetime(2026, 3, 3), until="2026-03-05T01:00+01:00")
    rows[288:864, 0] = LEVELS[0]
    assert_events(profile, rows, [window], ("cpu", 200, 220), (None, 1200, 1350))


def test_a_weekly_window_follows_summer_time_and_may_pass_the_end_of_the_week():
    window = Maintenance(weekly="sunday 23:00-01:00", timezone="Europe/Berlin")
    hours = ["03-22T21:59", "03-22T22:00", "03-22T23:59", "03-29T21:00", "03-29T23:00"]
    times = [datetime.fromisoformat(f"2026-{hour}Z").timestamp() for hour in hours]
    covered = window.covers(np.array([*times, np.nan, 1e18]))
    assert covered.tolist() == [False, True, True, True, False, False, False]


def test_rules_are_saved_and_do_not_depend_on_how_rows_are_cut(profile, rows, rng):
    rules = (Rule(features="cpu", min_duration="1h"), Rule(direction="up"), WINDOW)
    rows[280:420, 0] += 20
    rows[700:900, 1] -= 9
    rows[1200:1300, 2] += 15
    expected = (whole := profile.detector(rules=rules)).update(rows, TIMES[:2000])
    reloaded, events = Profile.from_bytes(profile.to_bytes()), []
    detector = profile.detector(rules=rules)
    for part in np.split(np.arange(2000), np.sort(rng.integers(2000, size=80))):
        events += detector.update(rows[part], TIMES[part])
        detector = reloaded.restore(detector.to_bytes())
    assert len(events) == 4 and events == expected and detector.to_bytes() == whole.to_bytes()
    assert detector.rules == rules and detector.uses_times and not profile.detector().uses_times


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (Rule, {"features": []}),
        (Rule, {"alarm_at": 100}),
        (Rule, {"ignore_below": "20"}),
        (Rule, {"ignore_below": 2, "ignore_above": 1}),
        (Rule, {"direction": "upward"}),
        (Rule, {"min_change": "a lot"}),
        (Rule, {"min_duration": -1}),
        (Rule, {"min_duration": "2 moons"}),
        (Maintenance, {"weekly": "Tue 25:00-26:00"}),
        (Maintenance, {"timezone": "Berlin", "weekly": "Tue 02:00-03:00"}),
        (Maintenance, {"until": "2026-03-01", "start": "2026-03-02"}),
    ],
)
def test_a_mistake_is_named(kind, arguments):
    with pytest.raises(ValueError, match=f"^{next(iter(arguments))}"):
        kind(**arguments)


@given(
    st.sampled_from(["weekly", "features", "min_change", "min_duration", "ignore_above"]),
    st.text("Tue 0123:-%hd.", max_size=16) | st.floats() | st.booleans() | st.lists(st.none()),
)
def test_any_value_makes_a_rule_that_works_or_an_error_that_names_it(profile, name, value):
    try:
        rule = (Maintenance if name == "weekly" else Rule)(**{name: value})
    except ValueError as error:
        assert str(error).startswith(name)
    else:
        assert profile.detector(rules=[rule]).update(LEVELS, TIMES[:1]) == []


def test_a_change_under_way_need_not_last_again(profile, rows, source):
    rules = [Rule(min_duration=600)]
    rows[200:, 0] += 15
    assert profile.take_over(200, changed=True, rules=rules).update(rows[200:]) == []
    other = calibrate(LEVELS - 20 + source(3000, 3), names=NAMES)
    detector = MultiStateDetector([other, profile], 0, False, 0, b"", rules=rules)
    [event] = detector.read(Table(rows)).events
    assert 799 <= event.index < 900


def test_maintenance_neither_repeats_an_alarm_nor_joins_two_brief_movements(profile, rows):
    window = Maintenance(start="2026-03-03T05:10", until="2026-03-04T14:30")  # rows 350 to 749
    brief = rows.copy()
    brief[[*range(345, 350), *range(750, 765)], 0] += 30
    assert_events(profile, brief, [window, Rule(min_duration="2h")])
    rows[100:, 0] += 10
    assert_events(profile, rows, [window], ("cpu", 100, 140))


def test_a_rule_takes_an_angle_as_it_is_written_and_a_category_by_its_field():
    degrees = 8 * normal(3000, 1) % 360
    profile = calibrate(degrees[:2000], names=["wind"])
    degrees[2200:] = (degrees[2200:] + 270) % 360
    assert_events(profile, degrees[2000:], [Rule(ignore_below=180)], ("wind", 200, 220))
    assert_events(profile, degrees[2000:], [Rule(ignore_above=180)])
    assert Rule(features="state").matches("state=on")
