"""These tests cover the score, `alarm_at` and `scan`."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from nncusum_stream import Profile, calibrate
from tests.detection.helpers import autoregressive, changes, normal, profile_of

SOURCES = pytest.mark.parametrize("source", [normal, autoregressive])


def with_fault(source):
    rows = source(1500, seed=1)
    rows[500:700, 2] += 6
    return rows


def with_faults_of_many_sizes(source):
    rows = source(30_000, seed=1)
    for k, size in enumerate(np.random.default_rng(0).permutation(np.geomspace(0.3, 12, 29))):
        rows[1000 * (k + 1) :][:25, k % 5] += size
    return rows


@pytest.mark.parametrize("method", ["nn-cusum", "mewma", "h-cusum", "wl-cusum"])
@pytest.mark.parametrize("alarm_at", [35, 50, 80])
def test_a_change_is_raised_where_the_score_first_reaches_the_setting(method, alarm_at):
    scan = profile_of(method=method).scan(with_fault(normal), alarm_at=alarm_at)
    change = scan.events[0]
    assert change.index == (scan.score >= alarm_at).argmax()
    assert change.score == pytest.approx(scan.score[change.index])
    assert scan.score.min() >= 0 and scan.score.max() <= 100


@SOURCES
def test_alarms_fall_as_the_setting_rises(source):
    rows, profile = with_faults_of_many_sizes(source), profile_of(source)
    counts = [len(profile.scan(rows, alarm_at=at).incidents) for at in (15, 30, 50, 70, 90)]
    assert counts == sorted(counts, reverse=True) and counts[0] > 1.5 * counts[-1]


@pytest.mark.parametrize("source", [normal, partial(autoregressive, coefficient=0.3)])
def test_alarms_fall_as_the_arl_rises(source):
    rows = with_faults_of_many_sizes(source)
    counts = [len(changes(profile_of(source, arl=arl), rows)) for arl in (500, 1e6, 1e12)]
    assert counts[0] > counts[1] > counts[2]


@pytest.mark.parametrize("alarm_at", [0, 100, -5, float("nan"), True])
def test_a_setting_out_of_range_is_refused(alarm_at):
    with pytest.raises(ValueError, match="from 1 to 99"):
        profile_of().detector(alarm_at=alarm_at)


@SOURCES
def test_the_setting_is_saved_and_can_be_changed_in_a_running_detector(source):
    profile, rows = profile_of(source), with_fault(source)
    detector = profile.detector(alarm_at=80)
    detector.update(rows[:400])
    restored = profile.restore(detector.to_bytes())
    assert restored.alarm_at == 80
    assert restored.update(rows[400:]) == profile.scan(rows, alarm_at=80).events
    detector.alarm_at = 50
    assert detector.update(rows[400:]) == profile.scan(rows).events


@SOURCES
def test_a_scan_has_the_detectors_events_and_a_range_that_ignores_the_fault(source):
    profile, rows = Profile.from_bytes(profile_of(source).to_bytes()), with_fault(source)
    times = 1_740_960_000 + 60.0 * np.arange(len(rows))
    scan = profile.scan(rows, times)
    change, recovery = profile.detector().update(rows, times)
    assert scan.events == [change, recovery] and scan.incidents == [(change, recovery, ())]
    assert (change.time, recovery.time) == (times[change.index], times[recovery.index])
    assert profile.scan(rows).events[0].time is None
    is_inside = (scan.lower < rows) & (rows < scan.upper)
    assert is_inside[:500].mean() > 0.98 and is_inside[500:700, 2].mean() < 0.1
    assert scan.score[change.index : 700].min() >= 25 > np.median(scan.score[:500])


def test_a_scan_of_a_frame_gives_a_frame_and_a_figure():
    index = pd.date_range("2025-03-03", periods=4500, freq="min")
    frame = pd.DataFrame(np.vstack([normal(3000), with_fault(normal)]), index, list("abcde"))
    scan = calibrate(frame[:3000]).scan(frame[3000:])
    table = scan.to_pandas()
    assert table.index.equals(index[3000:]) and table.score.tolist() == scan.score.tolist()
    assert table.changed.iloc[600] and table.c.iloc[600] > table["c.upper"].iloc[600]
    assert [axes.get_ylabel() for axes in scan.plot().axes] == ["score", "c"]
