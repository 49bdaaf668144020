"""These tests imitate service metrics: incidents end, traffic grows, and scrapes come unevenly."""

import numpy as np
import pytest

from nncusum_stream import calibrate
from tests.detection.helpers import autoregressive, normal, profile_of, story


def traffic(rows, seed, day=288):
    shape = 100 + 60 * np.sin(2 * np.pi * rows / day)
    return shape[:, None] + 4 * normal(len(rows), 2, seed)


@pytest.mark.parametrize("size", [4, 10, 1000])
def test_an_incident_clears_soon_after_it_ends_and_the_next_is_caught(size):
    rows = autoregressive(2000, 5, 1, 0.5)
    rows[500:700, 1] += size
    rows[900:1000, 1] += size
    profile = calibrate(autoregressive(3000, 5, 0, 0.5))
    kinds, indices, _ = zip(*story(profile, rows), strict=True)
    assert kinds == ("change", "recovery") * 2
    delays = np.subtract(indices, [500, 700, 900, 1000])
    assert delays.min() >= 0 and delays.max() < 100


def test_steady_growth_is_no_change_and_does_not_hide_a_drop():
    rows = np.arange(45 * 288)
    values = traffic(rows, 0) * np.exp(0.01 * rows / 288)[:, None]
    values[40 * 288 :, 0] *= 0.75
    [(kind, index, name), *_] = story(calibrate(values[: 21 * 288]), values[21 * 288 :])
    assert (kind, name) == ("change", "0") and 0 <= index - 19 * 288 < 30


def test_a_counter_is_read_by_the_rows_times():
    seconds = np.full(5000, 60.0)
    seconds[3500:] = 120
    rises = seconds * (10 + 0.3 * normal(5000, 1)[:, 0])
    rises[4500:] *= 1.5
    totals, times = np.cumsum(rises)[:, None], 1_740_960_000 + np.cumsum(seconds)
    profile = calibrate(totals[:3000], times=times[:3000])
    [(_, index, _)] = story(profile, totals[3000:], times[3000:])
    assert 1500 <= index < 1520


def test_the_order_of_the_columns_does_not_matter():
    rows = autoregressive(6000, 6, 0, 0.7)
    rows[:, 1] += 2 * rows[:, 0]
    rows[3500:3700, 4] += 5
    rows[4500:4800, 1] += 4
    rows[5500:, 2] *= 5

    def events(order):
        names = [str(j) for j in order]
        return story(calibrate(rows[:3000, order], names=names), rows[3000:, order])

    assert len(events([0, 1, 2, 3, 4, 5])) == 5
    assert events([0, 1, 2, 3, 4, 5]) == events([4, 1, 5, 3, 0, 2])


@pytest.mark.parametrize("source", [normal, autoregressive])
def test_under_a_tolerance_the_feature_that_passed_it_is_named(source):
    rows = source(2000, seed=1)
    rows[300:, 0] += 5
    rows[1000:, 3] += 14
    [event] = profile_of(source, tolerance=8).detector().update(rows)
    assert event.features[0].name == "3" and event.features[0].share > 0.5


def test_adapting_within_a_part_of_a_cycle_keeps_the_stream_sensitive():
    values = traffic(np.arange(10 * 1440), 0, day=1440)
    reference, rows = values[: 5 * 1440], values[5 * 1440 :]
    rows[500:, 0] += 40
    rows[5000:, 1] += 24
    first, second = story(calibrate(reference, adapt=1000), rows)
    assert (first[2], second[2]) == ("0", "1") and 5000 <= second[1] < 5020


def test_a_detector_of_ten_dependent_features_stays_small():
    detector, sizes = profile_of(autoregressive, width=10).detector(), []
    for seed in range(1, 6):
        detector.update(autoregressive(20_000, 10, seed))
        sizes.append(detector.nbytes)
    assert max(sizes) <= 80_000 and sizes[-1] <= 1.05 * sizes[0]


def test_sparse_features_fail_no_check_during_a_change():
    rows = normal(14_000, 40)
    rows[10_000:, 17] += 6
    rows[np.random.default_rng(0).random(rows.shape) > 0.05] = np.nan
    assert [name for *_, name in story(calibrate(rows[:8000]), rows[8000:])] == ["17"]


def test_a_fault_with_a_faint_part_clears_as_soon_when_it_comes_again():
    profile = calibrate(traffic(np.arange(3000), 0, day=120))
    for seed in range(1, 6):
        rows = traffic(np.arange(2400), seed, day=120)
        rows[600:900] += [10, 3.3]
        rows[1680:1980] += [10, 3.3]
        ends = [index for kind, index, _ in story(profile, rows) if kind == "recovery"]
        assert len(ends) == 2 and 900 < ends[0] < 1150 and 1980 < ends[1] < 2230


@pytest.mark.parametrize(("onset", "size"), [(0, 6), (500, 4)])
def test_a_lasting_shift_of_a_slow_series_seldom_recovers(onset, size):
    profile, recovered = calibrate(autoregressive(3000, 4)), 0
    for seed in range(1, 41):
        rows = autoregressive(onset + 800, 4, seed)
        rows[onset:, 2] += size
        recovered += any(kind == "recovery" for kind, *_ in story(profile, rows))
    assert recovered <= (10 if onset == 0 else 3)  # at the start there is no earlier level to go by
