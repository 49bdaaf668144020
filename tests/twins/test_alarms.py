import numpy as np
import pytest

from nncusum_stream.detection.alarms import cusum, tolerance
from tests.twins.registry import close, singles, twin_of


@twin_of(cusum.path)
def test_a_cusum_is_the_sum_above_its_lowest_point(rng):
    increments = rng.normal(size=200)
    total = np.cumsum(increments)
    close(cusum.path(increments), total - np.minimum(np.minimum.accumulate(total), 0))


@twin_of(cusum._accumulate)
def test_accumulate(rng):
    increments, allowed = rng.normal(0.1, size=(300, 3)), rng.random(300) < 0.7
    thresholds, cumulative = np.array([4, 6, 2.0]), np.array([True, True, False])
    sums, lengths, ratios, crossings = np.zeros(3), np.zeros(3), [], []
    for row, (step, may_cross) in enumerate(zip(increments, allowed, strict=True)):
        sums = np.clip(sums * cumulative + step, 0, np.inf if may_cross else thresholds)
        lengths = np.where(sums > 0, lengths * cumulative + 1, 0)
        highest = np.argmax(sums / thresholds)
        ratios.append(sums[highest] / thresholds[highest])
        if ratios[-1] > 1:
            crossings.append((row, highest, lengths[highest]))
            sums, lengths = np.zeros(3), np.zeros(3)
    arguments = increments, cusum.Rules(thresholds, cumulative, np.array([0, 3])), allowed
    found = cusum.Cusums.start(3).accumulate(*arguments, stop_at_crossing=False)
    close(found[0], ratios)
    assert [(c.row, c.statistic, c.run_length) for c in found[1]] == crossings
    assert {statistic for _, statistic, _ in crossings} == {0, 1, 2}
    first, [_] = cusum.Cusums.start(3).accumulate(*arguments, stop_at_crossing=True)
    close(first, ratios[: crossings[0][0] + 1])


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
