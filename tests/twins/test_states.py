import numpy as np

from nncusum_stream.detection.baseline import states
from nncusum_stream.detection.numerics.robust import robust_spread
from tests.twins.registry import close, twin_of


def plain_borders(ordered, count):
    trim = int(states._LEAST_SHARE * len(ordered) / 2)
    core = ordered[trim : len(ordered) - trim]
    levels = core[[0, -1]]
    while len(levels) < count:  # each next one starts as far as can be from the others
        reach = np.abs(core[:, None] - levels).min(1)
        crowded = reach[: -2 * trim] - 2 * (core[2 * trim :] - core[: -2 * trim])
        levels = np.sort(np.r_[levels, core[trim + crowded.argmax()]])
    for _ in range(states._ROUNDS):
        borders = (levels[1:] + levels[:-1]) / 2
        clusters = np.split(ordered, np.searchsorted(ordered, borders))
        if min(map(len, clusters)) < states._LEAST_SHARE * len(ordered):
            return np.zeros(0)
        before, levels = levels, np.array([cluster[len(cluster) // 2] for cluster in clusters])
        if np.array_equal(before, levels):
            break
    sizes = [np.abs(cluster - level) for cluster, level in zip(clusters, levels, strict=True)]
    spreads = np.array([robust_spread(size, 0.6) for size in sizes])
    settled = sum(np.sum(a <= states._WITHIN * b) for a, b in zip(sizes, spreads, strict=True))
    apart = np.diff(levels) > states._APART * (spreads[1:] + spreads[:-1])
    found = apart.all() and settled >= states._SETTLED * len(ordered) and spreads.any()
    return borders if found else np.zeros(0)


@twin_of(states._borders, states._far_apart, states._spread_about)
def test_borders_between_states(rng):
    found = 0
    for trial in range(200):
        levels = rng.integers(rng.integers(1, 7), size=400) * rng.uniform(0, 30)
        ordered = np.sort(levels + rng.normal(size=400) * (trial % 10 > 0))
        for count in range(2, 7):
            close(borders := states._borders(ordered, count), plain_borders(ordered, count))
            found += bool(len(borders))
    assert found > 50
