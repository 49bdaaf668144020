import numpy as np
from scipy.signal import lfilter

from nncusum_stream.detection.expectation.due import Block
from nncusum_stream.detection.scorers.series import frozen, jump, schedule, together
from nncusum_stream.detection.scorers.series.charts import ewma, lasting, sudden
from nncusum_stream.detection.scorers.series.inputs import deviations, freshness
from tests.twins.registry import close, singles, twin_of


def chart(memory, below, above, width=2):
    ones = np.ones(width)
    return ewma.Chart.around(0 * ones, memory).with_limits(below * ones, above * ones)


@twin_of(ewma._run, ewma.advance)
def test_ewma(rng):
    values, bound = singles(rng, 80, 1), np.ones(1, np.float32)
    values[30:35] = np.nan
    fitted = chart(4, 2, 3, 1)._replace(centre=bound / 2, lowest=-bound, highest=bound)
    present = np.isfinite(values[:, 0])
    means = lfilter([0.25], [1, -0.75], np.clip(values[present, 0] - 0.5, -1, 1))
    means = means[np.cumsum(present) - 1]
    close(fitted.run(fitted.start(), values)[:, 0], means / np.where(means > 0, 3, 2))


@twin_of(lasting._run)
def test_lasting_charts(rng):
    values, means, expected = singles(rng, 500, 2), np.zeros((2, 2)), []
    values[100:150, 0] += 9
    values[200:, 1] -= 1
    memories, limits = np.array([[8], [64]]), np.array([[2], [0.5]])
    for row in values:
        means += (row - means) / memories
        ratios = np.abs(means) / limits
        means *= np.minimum(1.5 / ratios, 1)
        means[1, ratios[0] > 1.3] = 0
        expected.append(ratios.max(0))
    charts = lasting.LastingCharts(chart(8, 2, 2), chart(64, 0.5, 0.5))
    close(charts.run(charts.start(), values), expected)


@twin_of(sudden._run, sudden._raise)
def test_a_limit_that_keeps_up(rng):
    values = singles(rng, 1500, 2)
    values[200:400, 0] *= 5
    peaks, expected = [np.zeros(2)] * 2, []
    for block in np.split(lfilter([0.5], [1, -0.5], values, axis=0) / 2, 150):
        second, highest = np.sort(peaks[-48:], 0)[-2:]
        raised = np.maximum(sudden._MARGIN * np.maximum(second, sudden._OF_HIGHEST * highest), 1)
        largest = raised * sudden._LARGEST_RISE / sudden._MARGIN
        peaks.append(np.minimum(np.abs(block).max(0), largest))
        expected.append(block / raised)
    fitted = sudden.SuddenChart(chart(2, 2, 2), 10)
    close(fitted.run(fitted.start(), values, 0), np.vstack(expected))


@twin_of(deviations._follow, deviations._median)
def test_deviations(rng):
    values = singles(rng, 400, 1)
    values[100:250] += 20
    forecast = deviations.Forecast(*np.float32([[1], [2], [0.5], [8], [0.6], [3]]))
    x, anchor, quick, pushes, expected = np.r_[0, 0, (values[:, 0] - 1) / 2], 0, 0, [0, 0], []
    for i in range(len(values)):
        last, now, median = x[i + 1], x[i + 2], np.median(x[i : i + 3])
        if i < 3:
            anchor = quick = median * (i == 2)
        error = now - anchor - 0.5 * (last - anchor)
        pushes.append(error - 0.2 * 0.5 * (last - anchor))
        push = np.median(pushes[-3:])
        quick += (median - quick) / 8
        moves = [median - anchor, push * (push * (now - anchor) > 0), np.clip(error / 0.6, -3, 3)]
        expected.append([now, quick, anchor, *(moves if i >= 8 else [np.nan] * 3)])
        returned = abs(anchor) > max(2, 2 * abs(quick))
        anchor = quick if returned else anchor + (median - anchor) / min(i + 1, 64)
    found = deviations._follow(forecast, deviations._no_past(1), values, np.zeros(400, bool))
    close(found[..., 0].T, expected)


@twin_of(freshness._fresh)
def test_stale_values(rng):
    rows, states = singles(rng, 60, 3), np.int16(np.arange(60) // 10 % 2)
    rows[:, 0] = rows[::3, 0].repeat(3)
    rows[states == 0, 1] = 0
    still = np.array([[False, True, False], [False] * 3])
    fitted = freshness.Freshness(
        np.arange(3), np.arange(3) == 0, np.array([-1, 0, -1]), still, np.array([0, 0, 7])
    )
    stale = np.column_stack([np.arange(60) % 3 > 0, states == 0, np.arange(60) < 7])
    block = Block.plain(rows)._replace(contexts=states[:, None].copy())
    close(fitted.fresh(fitted.start(), block), np.where(stale, np.nan, rows))


@twin_of(jump._jumps)
def test_jumps_between_readings(rng):
    level, step, anchor = (singles(rng, 40, 1) for _ in range(3))
    level[10:15] = step[10:15] = np.nan
    present, expected = np.isfinite(level), np.full_like(level, np.nan)
    expected[present] = np.diff((step + anchor)[present], prepend=np.nan)
    close(jump._jumps(np.float32([np.nan]), level, step, anchor), expected)


@twin_of(frozen._score)
def test_runs_of_one_value(rng):
    lengths = rng.integers(1, 15, 20)
    values = singles(rng, 20, 1).repeat(lengths, 0)
    expected = np.minimum(np.concatenate([np.arange(length) for length in lengths]) / 5, 2)
    running = np.float32([[np.nan], [0]])
    close(frozen._score(np.arange(1), np.float32([5]), *running, values)[:, 0], expected)


@twin_of(schedule._count)
def test_missed_events(rng):
    shares, total, expected = np.float32(rng.choice([0.1, 0.9, np.nan], 200)), 0, []
    for share in shares:
        total = np.clip(total + int(share < 1 / 3) - int(share > 1 / 3), 0, 4)
        expected.append(total)
    close(schedule._count(np.zeros(1, np.float32), 4.0, shares), expected)


@twin_of(together._cut_to_kth)
def test_rows_with_enough_features_over(rng):
    ratios = singles(rng, 50, 6)
    close(together._cut_to_kth(ratios.copy(), 3), ratios * ((abs(ratios) > 1).sum(1) >= 3)[:, None])
