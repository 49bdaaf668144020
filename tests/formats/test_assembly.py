"""Readings become rows by their event times, and each is in one row or is counted as dropped."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nncusum_stream.formats.readings.assembly import MIN_LATENESS, Assembler, Reading
from nncusum_stream.store.values import dump, load
from nncusum_stream.tabular.labels import TIME

START = 1.8e9


def sensor_records(count, periods, rng, jitter=0.0, lateness=0.0, phases=None):
    """Return a record for each reading, whose value is its window's index. Those last 10 s."""
    readings = [
        Reading(
            name, float(k), START + 10 * (k + jitter * rng.random() + (phases or {}).get(name, 0))
        )
        for k in range(count)
        for name, period in periods.items()
        if k % period == 0
    ]
    return [[r] for r in sorted(readings, key=lambda r: r.time + 10 * lateness * rng.random())]


def assembled(records, assembler=None):
    assembler = assembler or Assembler()
    return [row for record in records for row in assembler.add(record)], assembler


def values(row):
    return {name: value for name, value in row.items() if name != TIME}


@pytest.mark.parametrize(("jitter", "lateness"), [(0, 0), (0.04, 1.3), (0.2, 2.5)])
def test_sensors_at_different_rates_fall_in_the_rows_of_their_own_times(rng, jitter, lateness):
    periods = {"a": 1, "b": 1, "c": 2, "d": 5}
    rows, _ = assembled(sensor_records(300, periods, rng, jitter, lateness))
    expected = [{name: k for name in periods if k % periods[name] == 0} for k in range(300)]
    assert list(map(values, rows))[15:290] == expected[15:290]


def test_a_window_closes_with_its_last_reading(rng):
    records = sensor_records(20, dict.fromkeys("abc", 1), rng, 0.01)
    _, assembler = assembled(records[:30])
    assert [len(assembler.add(record)) for record in records[30:]] == [0, 0, 1] * 10


def test_sensors_that_are_polled_one_after_another_make_whole_rows(rng):
    phases = {name: k / 8 for k, name in enumerate("abcdefgh")}
    rows, assembler = assembled(sensor_records(100, dict.fromkeys(phases, 1), rng, 0.02, 0, phases))
    assert len(rows) >= 99 and assembler.n_dropped == 0
    assert all(values(row).keys() == phases.keys() for row in rows[2:])


def test_a_sensor_that_dies_holds_the_others_up_only_briefly(rng):
    records = [
        [r] for [r] in sensor_records(40, {"a": 1, "b": 1}, rng) if r.name == "a" or r.value < 20
    ]
    rows, _ = assembled(records[: 40 + MIN_LATENESS + 2])
    assert [row["a"] for row in rows] == list(range(20 + MIN_LATENESS + 2))


@pytest.mark.parametrize(
    "time", [lambda k: math.nan, lambda k: START + k // 10], ids=["none", "coarse"]
)
def test_without_usable_times_order_decides(time):
    rows, assembler = assembled([[Reading(n, float(k), time(k))] for k in range(60) for n in "abc"])
    assert list(map(values, rows)) == [dict.fromkeys("abc", k) for k in range(60)]
    assert assembler.n_dropped == 0


def test_a_batch_for_each_sensor_is_waited_for():
    def batch(name, first):
        return [Reading(name, float(k), START + k) for k in range(first, first + 10)]

    rows, _ = assembled([batch(name, first) for first in range(0, 100, 10) for name in "ab"])
    assert list(map(values, rows)) == [{"a": k, "b": k} for k in range(100)]


def test_series_that_come_in_long_bursts_are_joined_after_the_first():
    firsts = range(0, 200, 10)
    rows, assembler = assembled(
        [
            [Reading(n, float(k), START + k)]
            for at in firsts
            for n in "ab"
            for k in range(at, at + 10)
        ]
    )
    assert list(map(values, rows))[11:] == [{"a": k, "b": k} for k in range(11, 200)]
    assert assembler.n_dropped == 10


def test_a_clock_that_is_set_back_loses_nothing(rng):
    records = sensor_records(30, {"a": 1, "b": 1}, rng)
    rows, assembler = assembled(records + records)
    assert [row["b"] for row in rows] == [*range(30), *range(30)] and assembler.n_dropped == 0


def test_a_repeated_or_wildly_timed_reading_is_counted_and_stalls_nothing(rng):
    records = sensor_records(40, {"a": 1, "b": 1}, rng)
    records[30:30] = [records[27], [Reading("a", -1.0, START + 1e7)]]
    rows, assembler = assembled(records)
    assert [row["b"] for row in rows] == list(range(40)) and assembler.n_dropped == 2


def test_series_that_come_and_go_do_not_pile_up():
    assembler, sizes = Assembler(), []
    for k in range(9000):
        assembler.add([Reading("steady", 1.0, START + k), Reading(f"pod{k // 20}", 1.0, START + k)])
        sizes.append(len(assembler.series))
    assert max(sizes) < 110
    assembled([[Reading(f"once{k}", 1.0, START)] for k in range(25_000)], assembler := Assembler())
    assert len(assembler.series) < 10_000


_TIMES = st.integers(0, 30).map(float) | st.floats(0, 1e10) | st.just(math.nan)
_RECORDS = st.lists(st.lists(st.tuples(st.sampled_from("abc"), _TIMES), max_size=5), max_size=60)


@given(_RECORDS)
def test_any_readings_are_used_once_or_counted_and_a_restore_changes_nothing(records):
    numbers = iter(range(1000))
    records = [[Reading(n, float(next(numbers)), time) for n, time in record] for record in records]
    rows, assembler = assembled(records)
    restored, again = Assembler(), []
    for record in records:
        again += restored.add(record)
        restored = load(Assembler, "open row", dump(restored))
    assert again == rows
    used = [value for row in rows + assembler.finish() for value in values(row).values()]
    assert len(used) == len(set(used)) == sum(map(len, records)) - assembler.n_dropped


def test_readings_at_random_times_are_all_used(rng):
    times = START + np.cumsum(rng.exponential(size=3000))
    records = [[Reading(str(rng.integers(4)), 1.0, time)] for time in times]
    rows, assembler = assembled(records)
    assert sum(len(row) - 1 for row in rows + assembler.finish()) == 3000


@given(st.integers(0, 10_000))
def test_lockstep_gives_the_rows_that_forecasts_give(seed):
    rng, records = np.random.default_rng(seed), []
    for k in range(60):
        time = START + 10 * k + rng.choice([0, 0.3, 4], p=[0.9, 0.07, 0.03])
        for names in rng.permutation(["ab", "c", "de"]):
            late = rng.choice([0, 1, -10], p=[0.98, 0.01, 0.01])
            record = [Reading(name, float(k), float(time + late)) for name in names]
            records += [record] * rng.choice([0, 1, 2], p=[0.01, 0.98, 0.01])
    fast, general, records_in_step = Assembler(), Assembler(), 0
    for record in records:
        assert [[*row.items()] for row in fast.add(record)] == [
            [*row.items()] for row in general._add(record)
        ]
        records_in_step += bool(fast.lockstep)
        fast = load(Assembler, "", dump(fast))
    assert (fast.finish(), fast.n_dropped) == (
        general.finish(),
        general.n_dropped,
    ) and records_in_step


def test_series_that_have_stopped_leave_the_windows_and_are_then_forgotten():
    assembler = Assembler()
    for second in range(3500):
        names = ["a", "b", *(f"job {second} {n}" for n in range(100 * (10 <= second < 60)))]
        assembler.add([Reading(name, 1.0, second) for name in names])
        if second == 70:
            assert assembler.lockstep and (len(assembler.series), len(assembler.idle)) == (2, 5000)
    assert not assembler.idle
