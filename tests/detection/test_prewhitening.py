"""A mild dependence on the past costs little delay, and no false alarms."""

import numpy as np
import pytest
from scipy.signal import lfilter

from nncusum_stream import calibrate

pytestmark = pytest.mark.filterwarnings("ignore::nncusum_stream.ReferenceWarning")


def series(correlation, count, seed):
    noise = np.random.default_rng(seed).normal(size=(count, 10))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)


def mean_delay(correlation):
    profile = calibrate(series(correlation, 10_000, 0))
    streams = (series(correlation, 3000, 1 + j) + 0.5 * np.eye(10)[j] for j in range(10))
    return np.mean([profile.detector().update(rows)[0].index for rows in streams])


def test_a_faint_shift_is_found_nearly_as_soon_as_in_independent_rows():
    assert mean_delay(0.2) < 2 * mean_delay(0)


def test_the_false_alarm_rate_holds():
    profile = calibrate(series(0.3, 3000, 0), arl=5000)
    events = profile.detector().update(series(0.3, 100_000, 1))
    assert profile.dependent and sum(event.kind == "change" for event in events) <= 20


def test_events_do_not_depend_on_cuts_or_restores_even_with_gaps():
    profile, rows = calibrate(series(0.3, 3000, 0)), series(0.3, 900, 1)
    rows[300:500, 2] += 2
    rows[::7, 2] = np.nan
    saved, events = profile.detector().to_bytes(), []
    for part in np.array_split(rows, 130):
        detector = profile.restore(saved)
        events += detector.update(part)
        saved = detector.to_bytes()
    assert events == profile.detector().update(rows)
    assert [event.kind for event in events] == ["change", "recovery"]


def test_slow_drift_under_much_noise_is_not_taken_for_a_mild_dependence():
    def drifting(count, seed):
        return series(0, count, seed) + 0.5 * series(0.995, count, seed + 100)

    assert not calibrate(drifting(5000, 0)).detector().update(drifting(20_000, 1))


def test_a_feature_that_its_cycle_explains_exactly_is_left_as_it_is():
    def with_square_wave(seed):
        return np.column_stack([series(0.3, 3000, seed), np.arange(3000) // 50 % 2])

    assert not calibrate(with_square_wave(0)).detector().update(with_square_wave(1))
