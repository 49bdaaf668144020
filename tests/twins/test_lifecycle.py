import numpy as np
import pytest
from scipy.stats import norm

from nncusum_stream.detection.lifecycle import cusum, episodes, recovery, tolerance
from tests.twins.registry import close, singles, twin_of


@twin_of(cusum.path)
def test_a_cusum_is_the_sum_above_its_lowest_point(rng):
    increments = rng.normal(size=200)
    total = np.cumsum(increments)
    close(cusum.path(increments), total - np.minimum(np.minimum.accumulate(total), 0))


def pause_after(gaps, first_run):
    sample = np.array(gaps if len(gaps) >= 10 else [*gaps, first_run], float)
    count, usual = len(sample), sample.mean()
    spread = np.sqrt((count * sample.var() + 2 * usual**2) / (count + 2))
    pause = max(usual * (3 + 4 / count), 2.5 * max(gaps, default=0), usual + 10 * spread)
    return np.clip(pause, 30, 3000)


@twin_of(recovery.pause_needed)
@pytest.mark.parametrize("count", [0, 3, 20])
def test_pause_needed(count, rng):
    gaps = rng.integers(5, 60, count)
    sums = np.array([count, gaps.sum(), (gaps**2).sum(), gaps.max(initial=0)], float)
    close(recovery.pause_needed(sums, 25.0, True), pause_after(gaps, 25))


@twin_of(recovery.evidence_of_return)
def test_evidence_of_return(rng):
    residuals, shift = 3 * rng.normal(size=200), np.array([2.0, 0, 5, 0])
    ratio = norm.logpdf(residuals) - norm.logpdf(residuals, 2)
    ratio = np.minimum(ratio, norm.logpdf(residuals) - norm.logpdf(abs(residuals), 6)) / 30
    expected = np.where(abs(residuals) > 3, ratio, np.clip(ratio, -1 / 40, 1 / 40) / 4)
    close([recovery.evidence_of_return(shift, r, 4.0, 1.0, 3.0, 320) for r in residuals], expected)


@twin_of(episodes._advance, episodes._ratio, episodes._cross, episodes._test_for_end)
def test_an_episode_of_the_whole_row(rng):
    increments = rng.normal(-1, size=(900, 2))
    increments[100:400] += 1.3
    thresholds, cumulative, powers = np.array([6, 3.0]), np.array([True, False]), np.array([1, 4])
    sums, lengths, gaps, total, last, expected = np.zeros(2), np.zeros(2), [], 0, None, []
    for row, increment in enumerate(increments):
        sums = np.maximum(sums * cumulative + increment, 0)
        lengths = np.where(sums > 0, lengths * cumulative + 1, 0)
        ratio = ((sums / thresholds) ** powers).max()
        if ratio > 1:
            if last is None:
                first_run = lengths[sums > thresholds].max()
            else:
                gaps.append(row - last)
            sums, lengths, total, last = np.zeros(2), np.zeros(2), min(total + ratio, 10), row
        left = 0 if last is None else 1 - (row - last) / int(pause_after(gaps, first_run))
        expected.append(max(ratio, total * left))
        if last is not None and left <= 0:
            break
    kinds, one = np.array([cusum.StatisticKind.LIKELIHOOD, cusum.StatisticKind.CHECK]), np.ones(1)
    sources = np.array([0, 2]), np.array([-1]), one, one, one == 0, one == 0
    specs, nothing = (
        cusum.StatisticSpecs(thresholds, cumulative, kinds, *sources),
        singles(rng, 0, 0),
    )
    state, found = episodes.Episodes.start(specs), []
    arguments = nothing > 0, episodes.ExpectedRows(nothing, nothing, nothing)
    while not found or state.is_open[0]:
        ratios, _ = state.advance(
            specs, thresholds, increments[len(found) :], *arguments, len(found)
        )
        found += ratios.tolist()
        state.is_alarm[0] = True
    close(found, expected)
    assert len(gaps) > 5 and 400 < len(expected) < 900


@twin_of(tolerance._admit)
@pytest.mark.parametrize("overlooked", [0, 1])
def test_tolerance(overlooked, rng):
    fitted = tolerance.fit_tolerance(singles(rng, 500, 2), np.ones(2), overlooked, [0, -1], 1000)
    rows = singles(rng, 900, 2)
    rows[100:200, 0] *= 6
    rows[400:600] -= 4
    rows[::17, 1] = np.nan
    sums, means, last, expected = np.zeros((4, 2)), np.zeros((3, 2)), np.zeros(2), []
    memories = np.array([[5], [50], [500]])
    for row in rows.astype(float):
        rougher, present = np.abs(row - last) / fitted.roughness - 1, np.isfinite(row)
        steps = np.minimum(np.array([row, -row, rougher, -rougher]) - fitted.drifts, 4)
        sums = np.where(present, np.clip(sums + steps, 0, 1.5 * fitted.limits), sums)
        means = np.where(present, means + (np.clip(row, -10, 10) - means) / memories, means)
        last = np.where(present, row, last)
        filtering = overlooked or (fitted.ignored * means > 1.5 / np.sqrt(2 * memories)).any()
        expected.append((sums > fitted.limits).any(0) | (not filtering))
    assert np.array_equal(fitted.admit(fitted.start(), rows), expected)
    assert 0 < np.mean(expected) < 1
