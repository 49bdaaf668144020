"""A change raises one alarm and stays open while it lasts, and a further change is still seen."""

import numpy as np
import pytest
from scipy.signal import lfilter

from nncusum_stream import calibrate
from tests.detection.helpers import (
    autoregressive,
    changes,
    is_the_same_in_pieces,
    normal,
    one_lasting_change,
    profile_of,
    story,
)


def correlated(count, width=5, seed=0):
    return autoregressive(count, width, seed, 0.6)


def weakly_correlated(count, width=5, seed=0):
    return autoregressive(count, width, seed, 0.3)


def heavy_tailed(count, width=3, seed=0):
    shocks = np.random.default_rng(seed).standard_t(3, (count, width))
    return lfilter([1], [1, -0.85], shocks, axis=0)


def test_a_lasting_step_never_recovers_and_its_end_is_no_alarm():
    rows = correlated(22_000, seed=1)
    rows[500:20_500, 1] += 7
    (_, began, name), (kind, ended, _) = story(profile_of(correlated), rows)
    assert (name, kind) == ("1", "recovery") and 500 <= began < 515 and 20_500 < ended < 20_900


@pytest.mark.parametrize("seed", range(1, 7))
def test_a_recovery_follows_soon_after_a_brief_step(seed):
    rows = weakly_correlated(1500, seed=seed)
    rows[500:800, 1] += 5
    _, recovery = profile_of(weakly_correlated).detector().update(rows)
    assert 790 <= recovery.change_index < 850 and 800 <= recovery.index < 1100


def test_a_slow_ramp_is_not_absorbed():
    rows = correlated(20_000, seed=1)
    rows[:, 3] -= np.arange(20_000) / 2000
    kind, index, name = story(profile_of(correlated), rows)[-1]
    assert (kind, name) == ("change", "3") and index < 6000


@pytest.mark.parametrize("source", [normal, correlated])
@pytest.mark.parametrize(
    "fault", [lambda x: x + 4, lambda x: 4 * x, lambda x: np.nan], ids=["step", "noise", "gone"]
)
def test_a_new_fault_is_seen_as_quickly_during_a_change(source, fault):
    rows = source(3000, seed=1)
    rows[2000:, 2] = fault(rows[2000:, 2])
    [alone] = changes(profile_of(source), rows)
    rows[500:, 0] += 6
    _, second = changes(profile_of(source), rows)
    assert second.features[0].name == "2" and 2000 <= second.index <= alone.index + 10
    assert is_the_same_in_pieces(profile_of(source), rows)


@pytest.mark.parametrize(
    "further", [lambda x: x + 8, lambda x: x[0]], ids=["steps again", "freezes"]
)
def test_a_feature_in_an_open_change_is_still_watched(further):
    rows = correlated(3000, seed=1)
    rows[500:, 0] += 6
    rows[2000:, 0] = further(rows[2000:, 0])
    _, (kind, index, name) = story(profile_of(correlated), rows)
    assert (kind, name) == ("change", "0") and 2000 <= index < 2040


def test_a_change_of_independent_features_during_one_of_a_series_is_the_same_in_pieces():
    reference, rows = (np.hstack([normal(n, 6, n), correlated(n, 1, n)]) for n in (3000, 2500))
    rows[300:, 6] += 7
    rows[900:, :2] += 0.8
    rows[1800:, 4] += 4
    profile = calibrate(reference)
    assert len(changes(profile, rows)) == 3 and is_the_same_in_pieces(profile, rows)


def test_a_code_that_keeps_coming_during_a_change_is_one_alarm(rng):
    rows = np.column_stack([correlated(9000, 1), rng.choice([2, 7, 30], 900).repeat(10)])
    rows[3500:, 0] += 8
    rows[5000:, 1][np.arange(4000) % 400 < 150] = 9
    events = changes(calibrate(rows[:3000]), rows[3000:])
    assert [e.features[0].name for e in events if e.index < 2900] == ["0", "1"]


def test_one_slowly_drifting_feature_costs_the_others_nothing():
    reference, rows = normal(3000), normal(1000, seed=1)
    rows[500:, 1] += 1
    [alone] = changes(profile_of(), rows)
    drifting = autoregressive(4000, 1, 2, 0.995)
    profile = calibrate(np.hstack([reference, drifting[:3000]]))
    one_lasting_change(profile, np.hstack([rows, drifting[3000:]]), "1", 500, alone.index - 490)


def test_limits_adapt_to_spikes_that_keep_recurring():
    rows = correlated(30_000, seed=1)
    rows[np.arange(30_000) % 701 < 4, 0] += 9
    alarms = [event.index for event in changes(profile_of(correlated), rows[100:])]
    assert alarms and max(alarms) < 10_000


@pytest.mark.filterwarnings("ignore::nncusum_stream.ReferenceWarning")
def test_features_whose_large_shocks_a_short_reference_missed_borrow_the_others_tail():
    profiles = [calibrate(heavy_tailed(500, 8, seed)) for seed in range(6)]
    assert sum(len(changes(profile, heavy_tailed(20_000, 8, seed=9))) for profile in profiles) <= 2


def test_heavy_tailed_shocks_keep_the_rate_and_a_step_among_them_is_seen():
    profile, rows = profile_of(heavy_tailed, width=3), heavy_tailed(200_000, seed=1)
    assert len(changes(profile, rows)) <= 1
    rows[500:, 1] += 8 * rows[:, 1].std()
    one_lasting_change(profile, rows[:3000], "1", 500, 60)


def test_a_log_normal_latency_keeps_the_rate_and_a_slowdown_is_seen():
    reference, rows = (
        40 * np.exp(0.3 * correlated(n, 1, seed)) for seed, n in enumerate((3000, 10**5))
    )
    rows[-500:] *= 3
    one_lasting_change(calibrate(reference), rows, "0", len(rows) - 500, 40)


@pytest.mark.parametrize("source", [normal, correlated])
def test_severity_is_the_distance_from_normal_in_any_units(source):
    for shift, units in (6, 1), (6, 1e-4), (40, 1e5):
        rows = source(800, seed=1)
        rows[500:, 2] -= shift
        [event] = changes(calibrate(units * source(3000)), units * rows)
        assert event.severity == pytest.approx(shift, rel=0.3)


def test_a_checkpoint_does_not_grow():
    rows, detector, sizes = correlated(100_000, seed=1), profile_of(correlated).detector(), []
    rows[np.arange(100_000) % 2500 > 2300, 1] += 10
    for part in np.split(rows, 10):
        detector.update(part)
        sizes.append(len(detector.to_bytes()))
    assert max(sizes) < 1.05 * sizes[0]


def test_brief_gross_faults_all_end_soon_whichever_statistic_crosses_first():
    detector = profile_of(normal, 4000, 8).detector()
    for seed in range(1, 61):
        rows = normal(1500, 8, seed)
        rows[1000:1020, [3, 4]] += 6
        detector.update(rows)
        assert not detector.changed, seed
