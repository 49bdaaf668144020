"""The default method recognises rows that depend on their past, and detects their changes."""

from functools import partial

import numpy as np
import pytest

from nncusum_stream import calibrate
from nncusum_stream.detection.preprocess.dependence import dependent_columns
from tests.detection.helpers import autoregressive, changes, cyclic, normal, only_change, profile_of


def test_independent_rows_of_any_kind_are_not_taken_for_dependent(rng):
    sources = rng.normal, rng.standard_cauchy, partial(rng.poisson, 0.02), partial(rng.poisson, 3)
    shapes = (400, 1), (400, 50), (5000, 10)
    flagged = [
        dependent_columns(np.float32(s(size=shape))).any() for s in sources for shape in shapes * 5
    ]
    assert not any(flagged)


def test_one_dependent_feature_among_many_is_found():
    rows = np.column_stack([normal(2000, 30), autoregressive(2000, 1, 1, 0.3)])
    assert calibrate(rows).dependent and not profile_of().dependent


@pytest.mark.parametrize("coefficient", [0.3, 0.9, 0.98])
def test_at_least_half_the_arl_holds_on_autoregressive_noise(coefficient):
    profile = calibrate(autoregressive(3000, 5, 0, coefficient), 5000)
    assert len(changes(profile, autoregressive(100_000, 5, 1, coefficient))) <= 20 * 2


def test_a_daily_cycle_is_quiet_and_a_sensor_that_leaves_it_is_not():
    profile, rows = profile_of(cyclic, 288 * 7), cyclic(288 * 60, seed=1)
    rows[-1000:, 3] += 0.8
    assert only_change(profile, rows, len(rows) - 1000, 150).features[0].name == "3"


@pytest.mark.parametrize(
    ("added", "within"),
    [(np.full(1500, 4.0), 100), (np.arange(1500) / 100, 500), (np.r_[[15] * 4, np.zeros(1496)], 5)],
    ids=["shift", "ramp", "excursion"],
)
def test_each_kind_of_change_raises_one_alarm(added, within):
    rows = autoregressive(2000, seed=1)
    rows[500:, 2] += added
    assert only_change(profile_of(autoregressive), rows, 500, within).features[0].name == "2"


def test_separate_segments_make_no_jump_at_their_seams():
    segments = [autoregressive(300, 2, seed, 0.98) for seed in range(12)]
    rows = autoregressive(600, 2, 20, 0.98)
    rows[300:] += [2.2, 0]
    only_change(calibrate(segments), rows, 300, 5)
    assert not [e for e in changes(calibrate(np.vstack(segments)), rows) if e.index < 305]


@pytest.mark.parametrize("source", [normal, autoregressive])
def test_incidents_in_the_reference_are_reported_and_do_not_blind_it(source):
    reference, rows = source(4000), source(800, seed=1)
    for start in (500, 1700, 3000):
        reference[start : start + 60, 1] += 12
    rows[500:, 1] += 4
    profile = calibrate(reference)
    assert profile.dependent == (source is autoregressive)
    assert any("as incidents: rows 4" in warning for warning in profile.warnings)
    only_change(profile, rows, 500, 100)


def test_a_reference_too_short_for_a_slow_feature_says_how_long_it_should_be():
    rows = np.column_stack([normal(500, 1), autoregressive(500, 1, 1, 0.995)])
    [warning] = calibrate(rows, names=["quick", "tank"]).warnings
    assert "rows would do better: tank" in warning
