import numpy as np
from scipy.signal import lfilter

from nncusum_stream.detection.scorers.format_1 import bands, forecast, hotelling
from tests.twins.registry import close, singles, twin_of


@twin_of(forecast._distance)
def test_distance(rng):
    rows = singles(rng, 50, 3)
    close(forecast._distance(rows)[:, 0], np.sqrt((rows**2).mean(1)))


@twin_of(forecast.look_back)
def test_look_back(rng):
    rows = singles(rng, 80, 1)
    rows[[20, 40, 41, 42]] = np.nan
    at = np.flatnonzero(np.isfinite(rows))
    values, gaps = rows[at, 0], np.diff(at, prepend=-1) - 1
    medians = np.median([values[2:], values[1:-1], values[:-2]], 0)
    smooth = medians[0] + lfilter([0.2], [1, -0.8], medians - medians[0])
    blur = lfilter([1], [1, -0.7], gaps)[2:]
    jumps = (medians - np.r_[medians[0], medians[0], medians[:-2]]) / (1 + blur * (blur > 0.01))
    past = forecast.look_back(np.zeros((8, 1), np.float32), rows)[:, at, 0]
    close(past[0, 2:], medians)
    close(past[1, 2:], jumps, 1e-2)
    close(past[2, 3:], np.where(gaps[3:], np.nan, values[2:-1]))
    close(past[3, 3:], smooth[:-1])


@twin_of(bands._watch, bands._displaced)
def test_bands(rng):
    memories, channels = np.array(bands.MEMORIES)[:, None], singles(rng, 600, 9)
    channels[100:110, 0] += 9
    channels[110:200, 0] += 1.5
    channels[400:420, 5] -= 3
    above, below = np.float32(np.sqrt(memories) / rng.uniform(4, 5, (2, 5, 9)))
    edges = bands.Edges(np.float32(rng.uniform(-0.1, 0.1, 9)), above, below)
    means, outside, sides, expected = np.zeros((5, 9)), np.zeros((5, 9), bool), np.zeros(2), []
    for row in channels - edges.centre:
        means += (row - means) / memories
        reach = np.maximum(means * above, -means * below)
        means *= np.minimum(1.5 / reach, 1)
        outside = (reach > 1) | (outside & (reach > 0.6))
        left = (np.abs(row[:2]) > 1.5) & (outside[0, :2] | outside[2, :2] | outside[0, 2:4])
        back = (sides * row[:2] < 1) & (sides * means[2, :2] < 0.25)
        sides = np.where(left, np.sign(row[:2]), np.where(back, 0, sides))
        expected.append(max(reach.max(), 1.001 * (outside.any() or sides.any())))
    close(bands._watch(edges, bands.Bands(edges).start().charts, channels, 1.5), expected)


@twin_of(hotelling._watch)
def test_hotelling(rng):
    rows, mean, outside, expected = singles(rng, 400, 3), np.zeros(3), False, []
    rows[100:200, 0] += 9
    for row in rows:
        mean += (np.clip(row, -4, 4) - mean) / 64
        ratio = np.linalg.norm(mean) / 0.5
        mean *= min(1.3 / ratio, 1)
        outside = ratio > (0.75 if outside else 1)
        expected.append(max(ratio, 1.001 * outside))
    close(hotelling._watch(np.zeros(4, np.float32), rows, 0.5), expected)
