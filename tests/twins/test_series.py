import numpy as np
from scipy.signal import lfilter

from nncusum_stream.detection.baseline import trend
from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.scorers.series import (
    frozen,
    jump,
    residual_cusum,
    schedule,
    step,
    usual_peaks,
)
from nncusum_stream.detection.scorers.series.inputs import forecast, reading_filter
from tests.twins.registry import close, singles, twin_of


@twin_of(forecast._channels, forecast._filter, forecast._median)
def test_forecast(rng):
    values, weights = singles(rng, 400, 1), np.array([0.5, 0.1, 0.2])
    values[100:250] += 20
    values[300] += 30
    x = (values[:, 0].astype(float) - 1) / 2
    plain, filtered, last_median = np.full(3, x[0]), np.full(3, x[0]), x[0]
    sizes, expected = [0] * 5, []
    for i, now in enumerate(x):
        move, rebuilt = abs(now - plain[0]), weights @ filtered
        if sizes[-1] > max(1.5, *sizes[-5:-1]) and abs(now - rebuilt) < sizes[-1] / 4:
            plain, sizes[-1] = filtered.copy(), 1.5
        error = now - weights @ plain
        size = min(abs(error), max(1.5, *sizes[-5:]))
        sizes.append(abs(error))
        y = np.clip(rebuilt + np.sign(error) * size, min(now, 0), max(now, 0))
        median, departure = (
            np.median([now, *plain[:2]]),
            np.median([y, *filtered[:2]]) - filtered[2],
        )
        error -= plain[2] * (1 - weights.sum())
        rest = [move, error, size, y, departure, abs(median - last_median)]
        expected.append([now, *(rest if i >= 8 else [np.nan] * 6)])
        last_median, bound = median, abs(median) + 4
        for past, value in (plain, now), (filtered, y):
            mean = past[2] + (value - past[2]) / min(i + 1, 16)
            past[:] = value, past[0], np.clip(mean, -bound, bound)
    one = np.ones(1, np.float32)
    fitted = forecast.Forecast(one, 2 * one, np.float32(weights)[:, None], 1.5 * one, 8 * one)
    close(np.hstack(fitted.channels(fitted.start(), values, np.zeros(400, bool))), expected)


@twin_of(residual_cusum._increments)
def test_residual_cusum(rng):
    values = 3 * singles(rng, 200, 1)
    values[50:60] = np.nan
    present, expected = np.isfinite(values[:, 0]), np.zeros((200, 2))
    residuals = lfilter([1, -0.6], 1, values[present, 0] - 1)
    expected[present] = np.clip((np.outer(residuals, [1, -1]) - 0.5) / 20, -1 / 6, 0.1)
    fitted = residual_cusum.ResidualCusum(*np.float32([[1], [0.6], [0.5], [20], [0.1]]))
    close(fitted.increments(fitted.start(), values)[:, 0], expected)


def limits_of(peaks):
    """Return the log limits and the scales of an excess, from the blocks' peaks."""
    logs = np.log(np.where(np.array(peaks) > 0, peaks, np.nan))
    quantiles = np.nanquantile(logs, [0.5, 0.85, 0.96, 1], 0, method="higher")
    spread = np.clip(quantiles[1] - quantiles[0], 0.1, 1)
    return np.tensordot([-0.1, 0.5, 0.5, 0.1], quantiles, 1), np.sqrt(0.3 / spread)


@twin_of(usual_peaks.set_limits)
def test_usual_peaks(rng):
    reference, ring = np.sort(np.exp(singles(rng, 9, 2, 3)), 0), np.exp(singles(rng, 42, 2, 3))
    ring[20:30, 0] = usual_peaks.NO_PEAK
    actual = np.empty((2, 2, 3), np.float32)
    usual_peaks.set_limits(reference, ring, 5, *actual)
    close(actual, limits_of([*reference, *np.delete(ring, [4, 5], 0)]))


def statistics_of_step(channels, unexplained, running, limits):
    """Return one row's (features, statistics), and update the `running` means."""
    inputs = [
        abs(channels.error),
        channels.filtered_error,
        channels.filtered_error,
        channels.filtered_level,
    ]
    running += ([*inputs, unexplained, channels.moving_range] - running) / np.c_[
        [16, 16, 4, 4, 4, 16]
    ]
    ceiling = 2.5 * np.exp(limits.T)
    running[:2] = np.minimum(running[:2], ceiling[:2])
    running[3] = np.clip(running[3], -ceiling[4:6].max(0), ceiling[4:6].max(0))
    sides = running[3], -running[3], channels.departure, -channels.departure
    rest = abs(running[4]), -np.log(running[5] + 0.01)
    return np.maximum([*running[:3], channels.filtered_error, *sides, *rest], 0).T


@twin_of(step._score, step._statistics, step._emit, step._vote, step._end_stride)
def test_step(rng):
    table, unexplained = singles(rng, 7, 320, 3), singles(rng, 320, 3)
    table[[1, 3]] = np.abs(table[[1, 3]])
    table[:, 200:230, :2] *= 12
    reference = np.sort(1 + np.abs(singles(rng, 5, 3, 10)), 0)
    drift, threshold = np.full((2, 3), [[0.1], [0.5]], np.float32)
    scorer = step.Step(
        step.StepParameters(np.ones((2, 3), np.float32), reference, 32, drift, threshold)
    )
    running, blocks, expected = np.c_[[1.0, 1, 1, 0, 0, 1]].repeat(3, 1), [], []
    for i in range(320):
        if i % 32 == 0:
            limits, scales = limits_of([*reference, *blocks[:-1]])
            blocks.append(np.zeros((3, 10)))
        if i % 8 == 0:
            peaks, emitted = np.zeros((3, 10)), np.zeros(3)
        channels = forecast.SeriesChannels(*table[:, i])
        peaks = np.maximum(
            peaks, statistics_of_step(channels, unexplained[i], running, limits) + 0.02
        )
        blocks[-1] = np.maximum(blocks[-1], peaks)
        top = np.sort(np.clip((np.log(peaks) - limits) * scales, -0.5, 3))[:, -4:]
        vote = np.where(top > 0, np.log1p(4 * np.abs(top)) / 4, top).mean(1)
        bonus = 0.1 * np.log(max((top[:, -1] > 0.3).sum(), 1))
        total = (np.where(top[:, -1] > 0, vote, -0.3) + bonus - 0.1) / 0.5
        expected.append(total - emitted if i % 8 == 7 else np.maximum(total - emitted, 0))
        emitted += expected[-1]
    channels = forecast.SeriesChannels(*table)
    close(
        step._score(scorer.parameters, scorer.start(), channels, unexplained, 0)[:, :, 0], expected
    )
    assert np.max(expected) > 0 > np.min(expected)


@twin_of(jump._score)
def test_jumps(rng):
    jumps = np.abs(singles(rng, 80, 1))
    jumps[[20, 60]] = 40
    faded = [
        np.max(jumps[:i, 0] * (1 - 1 / 3000) ** np.arange(i)[::-1], initial=0) for i in range(80)
    ]
    expected = np.minimum(jumps[:, 0] / np.maximum(3, 2 * np.array(faded)), 3) ** 4
    close(jump._score(np.float32([3]), np.zeros(1, np.float32), jumps).ravel(), expected)


@twin_of(trend._track)
def test_the_slope_of_a_trend_follows_the_stream(rng):
    values = 0.013 * np.arange(1, 401) + 0.02 * rng.normal(size=400)
    values[200:240] += 5
    last, slope, expected = 0, 1, []
    for window in values.reshape(-1, 20):
        progress = last + slope * np.arange(1, 21)
        error = (window - 0.01 * np.rint(progress)).mean() / 0.01
        last, slope = progress[-1], np.clip(1 + 0.7 * error / 20, 0, 2) if abs(error) <= 60 else 1
        expected += np.rint(progress).tolist()
    line = trend.TrendLine(0.0, 0.01, 1.0, 0.0, 0.0)
    fitted = trend.Trend(np.array([0]), line, 20, 0.0, 0.01, 60.0, np.nan, 1.0)
    close(fitted.locate(fitted.start(), np.float32(values)[:, None], None), expected)


@twin_of(reading_filter._drop_stale)
def test_stale_values(rng):
    rows, states = singles(rng, 60, 3), np.int32(np.arange(60) // 10 % 2)
    rows[:, 0] = rows[::3, 0].repeat(3)
    rows[states == 0, 1] = 0
    constant = np.array([[False, True, False], [False] * 3])
    fitted = reading_filter.ReadingFilter(
        np.arange(3), np.arange(3) == 0, np.array([-1, 0, -1]), constant, np.array([0, 0, 7])
    )
    stale = np.column_stack([np.arange(60) % 3 > 0, states == 0, np.arange(60) < 7])
    block = Block.plain(rows)._replace(contexts=states[:, None].copy())
    close(fitted.apply(fitted.start(), block), np.where(stale, np.nan, rows))


@twin_of(frozen._score)
def test_runs_of_one_value(rng):
    lengths = rng.integers(1, 15, 20)
    values = singles(rng, 20, 1).repeat(lengths, 0)
    ratios = np.minimum(np.concatenate([np.arange(length) for length in lengths]) / 5, 2)
    running = np.float32([[np.nan], [0]])
    actual = frozen._score(np.arange(1), np.float32([5]), *running, values)
    close(actual[:, 0], ratios * (ratios > 1))


@twin_of(schedule._count_missed)
def test_missed_events(rng):
    shares, total, expected = np.float32(rng.choice([0.1, 0.9, np.nan], 200)), 0, []
    for share in shares:
        total = np.clip(total + int(share < 1 / 3) - int(share > 1 / 3), 0, 4)
        expected.append(total)
    close(schedule._count_missed(np.zeros(1, np.float32), 4.0, shares), expected)
