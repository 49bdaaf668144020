"""The baseline's kernels against plain numpy."""

import numpy as np
import pytest

from nncusum_stream.detection.baseline import clock, expected, outages, states, tracking
from tests.twins.registry import close, singles, twin_of

BINS = 24
SHAPE = np.float32([5 * np.sin(2 * np.pi * np.arange(BINS) / BINS), np.arange(BINS) % 5])
INDICATORS = tracking.PhaseIndicators(np.tile(SHAPE, 2), np.full((2, 2 * BINS), 4, np.float32))


def row_costs(row, bins):
    z = 4 * (row[:, None] - SHAPE[:, bins % BINS])
    return np.nan_to_num(np.minimum(z**2 / 2, 4.5)).mean(0)


def values_in(bins, rng):
    values = np.ascontiguousarray(SHAPE.T[bins % BINS] + 0.25 * singles(rng, len(bins), 2))
    values[::13, 0] = np.nan
    return values


@twin_of(expected._subtract)
def test_residuals(rng):
    level, spread = singles(rng, 3, 2), np.exp(singles(rng, 3, 2))
    group = states.OperatingStates(np.array([2, 0]), level, spread, np.zeros((3, 2), bool))
    rows, at = singles(rng, 40, 3), rng.integers(3, size=40).astype(np.int16)
    plain = rows.copy()
    plain[:, [2, 0]] = (rows[:, [2, 0]] - level[at]) / spread[at]
    close(expected.Baseline(states=(group,)).residuals(rows, at[:, None].copy()), plain)


@twin_of(states._nearest)
def test_the_nearest_state(rng):
    level, spread = 2 * singles(rng, 3, 2), np.exp(singles(rng, 3, 2))
    group = states.OperatingStates(np.array([2, 0]), level, spread, np.zeros((3, 2), bool))
    rows = 2 * singles(rng, 60, 3)
    rows[20] = np.nan
    expected = np.log1p(((rows[:, None, [2, 0]] - level) / spread.max(0)) ** 2).sum(2).argmin(1)
    expected[20] = expected[19]
    assert np.array_equal(group.locate(group.start(), rows, None), expected)


@twin_of(outages._find)
def test_outages(rng):
    gaps = rng.uniform(9, 11, 200)
    gaps[[50, 120, 121]] = 500, 60, 130
    step, expected = gaps[1], [False, False]
    for gap in gaps[2:]:
        expected.append(gap > 8 * step)
        step += (min(gap, 8 * step) - step) / 20
    assert np.flatnonzero(expected).tolist() == [50, 121]
    assert np.array_equal(outages.OutagesState().find(np.cumsum(gaps)), expected)


@twin_of(tracking._track, tracking._lowest)
@pytest.mark.parametrize("max_skip", [0, 4])
def test_tracking(max_skip, rng):
    true_bins = np.r_[7:100, 103:200]
    values = values_in(true_bins, rng)
    costs, offset, expected = np.zeros(BINS), 0, []
    for i, row in enumerate(values):
        in_first_period, current_cost = i < BINS, costs[offset]
        costs = np.minimum(costs, np.minimum(np.roll(costs, 1), np.roll(costs, -1)) + 8)
        costs = np.maximum(np.minimum(costs, 0.5 * 4.5 * BINS) - (0.1 if in_first_period else 0), 0)
        skips = (offset + 1 + np.arange(max_skip)) % BINS
        costs[skips] = np.minimum(costs[skips], current_cost + 9)
        costs += row_costs(row, i + np.arange(BINS))
        costs -= costs.min()
        offset = costs.argmin() if costs[offset] > (0 if in_first_period else 5.5) else offset
        expected.append((i + offset) % BINS)
    state = tracking.TrackingState(np.zeros(BINS, np.float32))
    actual = tracking.track(INDICATORS, float(BINS), max_skip, state, values)
    assert np.array_equal(actual, expected) and np.mean(actual == true_bins % BINS) > 0.9
    close(state.costs, costs, 1e-3)


@twin_of(clock._bins)
def test_the_clock_follows_a_shift(rng):
    hours = np.arange(100)
    values = values_in(hours + (hours >= 50), rng)
    costs, shift, expected = np.zeros(3), 0, []
    for hour, row in zip(hours, values, strict=True):
        bins = hour + np.array([0, 1, -1])
        costs += row_costs(row, bins)
        costs = np.minimum(costs - costs[shift], 0)
        if costs.min() < -4 * 4.5:
            shift, costs = costs.argmin(), np.zeros(3)
        expected.append(bins[shift] % BINS)
    daily, state = clock.Clock(86_400.0, 0.0, 3600.0), clock.ClockState.start()
    actual = clock.read_clock(daily, INDICATORS, state, values, 3600.0 * hours)
    assert np.array_equal(actual, expected) and shift == 1


@twin_of(clock._usable_times)
def test_times_are_carried_over_short_gaps_and_dropped_when_sent_in_a_burst():
    times = 60.0 * np.arange(1000)
    times[100:] = times[99] + 0.001 * np.arange(1, 901)
    expected = times.copy()
    times[20:25] = times[40:60] = expected[50:60] = np.nan
    steps, step_ratio = np.minimum(np.diff(times[np.isfinite(times)]) / 60, 2), 1
    for count, (row, step) in enumerate(zip(np.flatnonzero(times > 0), steps, strict=True), 1):
        step_ratio += (step - step_ratio) / min(count, 200)
        expected[row] = expected[row] if step_ratio > 0.02 else np.nan
    assert np.isnan(expected[-1])
    close(clock._usable_times(60.0, np.nan, 0, 0, 1.0, times)[0], expected)
