"""The baseline: cycles, with times and without, and operating states."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from nncusum_stream import calibrate
from nncusum_stream.detection.baseline.states import find_states
from tests.detection.helpers import (
    autoregressive,
    changes,
    is_the_same_in_pieces,
    normal,
    one_lasting_change,
    story,
)

DAY, STEP = 144, 600  # rows, and seconds to a row
MONDAY = 1_767_571_200


def load(rows, seed=0):
    """Return a load from 20 at midnight to 220 at noon. Rows count from the start of a Monday."""
    expected = 20 + 200 * np.sin(np.pi * rows / DAY) ** 2
    return expected[:, None] * (1 + 0.03 * autoregressive(len(rows), 1, seed, 0.4))


def clock(rows):
    return MONDAY + STEP * rows


@cache
def daily(timed):
    rows = np.arange(12 * DAY)
    return calibrate(load(rows), times=clock(rows) if timed else None)


@pytest.mark.parametrize("timed", [False, True])
def test_a_stream_may_start_at_any_hour(timed):
    assert ("every day by the clock" if timed else "every 144 rows") in daily(timed).kinds["0"]
    for first in range(0, DAY, 29):
        rows = np.arange(first, 6 * DAY)
        assert story(daily(timed), load(rows, first + 1), clock(rows) if timed else None) == []


@pytest.mark.parametrize("timed", [False, True])
def test_a_stop_at_noon_is_not_taken_for_night_and_lasts_until_it_ends(timed):
    rows, noon = np.arange(7 * DAY), 2 * DAY + DAY // 2
    values, times = load(rows, 1), clock(rows) if timed else None
    values[noon : noon + 2 * DAY] = 20
    change, recovery = daily(timed).detector().update(values, times)
    assert noon <= change.index < noon + 6 and recovery.index > noon + 2 * DAY
    assert change.features[0].reference_level == pytest.approx(220, rel=0.05)
    assert is_the_same_in_pieces(daily(timed), values, times)


def test_a_cycle_that_sinks_slowly_becomes_one_lasting_change():
    """While the drop is still small, a tracked phase can absorb it for a part of the cycle."""
    rows = np.arange(9 * DAY)
    values = load(rows, 1)
    values[:, 0] *= np.interp(rows, [2 * DAY, 4 * DAY], [1, 0.6])
    events = story(daily(False), values)
    assert len(events) <= 3 and events[-1][0] == "change"
    assert all(2 * DAY <= index < 4 * DAY for _, index, _ in events)


def test_gaps_that_the_times_show_are_no_change():
    rows = np.flatnonzero(np.arange(20 * DAY) % 410 < 370)
    assert story(daily(True), load(rows, 1), clock(rows)) == []


def test_times_that_only_say_when_a_file_was_sent_are_not_trusted():
    rows = np.arange(50, 10 * DAY)
    assert story(daily(True), load(rows, 1), MONDAY + rows / 1000) == []


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("hours", [-1, 1])
def test_a_change_of_the_clocks_is_soon_over(timed, hours):
    rows = np.arange(12 * DAY)
    values = load(rows + 6 * hours * (rows > 3 * DAY + 12), 1)
    events = story(daily(timed), values, clock(rows) if timed else None)
    assert [kind for kind, *_ in events] in ([], ["change", "recovery"])
    assert all(index < 6 * DAY for _, index, _ in events)


def test_a_frame_brings_its_own_times():
    rows = np.arange(12 * DAY)
    when = pd.to_datetime(clock(rows), unit="s", utc=True)
    indexed = pd.DataFrame({"load": load(rows)[:, 0]}, index=when)
    for frame in indexed, indexed.reset_index(names="when"):
        assert calibrate(frame).kinds == {"load": daily(True).kinds["0"]}


@pytest.mark.parametrize(
    ("times", "message"), [([1, 2], "there are 3 rows"), ([0, "noon", 2], "time 1: 'noon'")]
)
def test_bad_times_are_refused_and_no_row_is_read(times, message):
    detector = daily(True).detector()
    with pytest.raises(ValueError, match=message):
        detector.update(np.ones((3, 1)), times)
    assert detector.count == 0


def test_a_quiet_weekend_is_normal_and_a_weekday_like_it_is_not():
    def weekly(rows, seed):
        return load(rows, seed) * np.where(rows // DAY % 7 < 5, 1, 0.4)[:, None]

    values, wednesday = weekly(np.arange(21 * DAY), 1), 16 * DAY + 50
    values[wednesday:] *= 0.4
    one_lasting_change(calibrate(weekly(np.arange(21 * DAY), 0)), values, "0", wednesday, 12)


def with_backup(days, seed, starts=lambda day: 10):
    rows = autoregressive(days * DAY, 2, seed, 0.5)
    for day in range(days):
        if starts(day) is not None:
            rows[day * DAY + starts(day) :][:8, 0] += 25
    return rows


@pytest.mark.parametrize(
    ("later", "first", "within"), [(None, 10, 10), (80, 10, 80)], ids=["stops", "comes late"]
)
def test_a_nightly_job_is_learned_from_three_nights(later, first, within):
    profile = calibrate(with_backup(3, 0))
    assert story(profile, with_backup(12, 1)) == []
    rows = with_backup(7, 1, lambda day: 10 if day < 5 else later)
    assert 0 <= changes(profile, rows)[0].index - (5 * DAY + first) < within
    assert is_the_same_in_pieces(profile, rows)


def fan(count, seed):
    """Return a fan's speed and power, and its state: off, or at one of two speeds."""
    rng = np.random.default_rng(seed)
    state = rng.integers(3, size=count).repeat(rng.integers(30, 90, count))[:count]
    levels = np.array([[0, 0], [900, 2], [1500, 6]])[state]
    return levels + [10, 0.1] * normal(count, 2, seed) * (state > 0)[:, None], state


@pytest.mark.parametrize("count", range(2, 7))
def test_states_are_noisy_levels_that_stand_apart_and_last(count, rng):
    def levels_in(column):
        groups = find_states(np.float32(column)[:, None], np.array([True]))
        return [level for group in groups for level in group.level[:, 0]]

    states = np.arange(3000) // 50 % count
    noise = rng.normal(size=3000)
    assert levels_in(20 * states + noise) == pytest.approx(20 * np.arange(count), abs=0.3)
    assert levels_in(3 * states + noise) == []
    assert levels_in(20 * states) == []
    assert levels_in(20 * rng.permutation(states) + noise) == []


def test_a_machine_is_compared_with_its_current_state():
    profile = calibrate(fan(4000, 0)[0], names=["speed", "power"])
    rows, state = fan(9000, 1)
    assert "3 states" in profile.kinds["power"]
    faulty = (state == 1) & (np.arange(9000) > 6000)
    rows[faulty, 1] += 0.6
    event = one_lasting_change(profile, rows, "power", faulty.argmax(), 40)
    assert event.features[0].reference_level == pytest.approx(2, abs=0.1)
    assert is_the_same_in_pieces(profile, rows)
