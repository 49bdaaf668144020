"""The rate holds on series whose forecast errors cluster in size, or oscillate."""

import numpy as np
import pytest
from scipy.signal import lfilter

from nncusum_stream import calibrate
from nncusum_stream.detection.scorers.series.bursts import burst_margin
from tests.detection.helpers import autoregressive, changes, normal, only_change


def bursting(count, seed):
    return normal(count, 4, seed + 100) * np.exp(0.5 * autoregressive(count, 4, seed, 0.95))


def oscillating(count, seed):
    return lfilter([1], [1, -1.6, 0.8], normal(count + 500, 4, seed), axis=0)[500:]


@pytest.mark.parametrize("source", [bursting, oscillating])
def test_the_rate_holds(source):
    profiles = (calibrate(source(1500, seed)) for seed in range(10))
    assert sum(len(changes(p, source(50_000, 10 + k))) for k, p in enumerate(profiles)) <= 2


def test_a_lasting_shift_is_still_seen_among_bursts():
    rows = bursting(2000, 1)
    rows[1000:, 2] += 8
    assert only_change(calibrate(bursting(3000, 0)), rows, 1000, 100).features[0].name == "2"


def test_only_noise_that_clusters_or_grows_with_the_level_has_a_margin(rng):
    level = autoregressive(4000, 4)
    steady, heavy, growing = rng.normal(size=4000), rng.standard_t(3, 4000), rng.normal(size=4000)
    errors = np.column_stack([steady, heavy, bursting(4000, 1)[:, 0], growing])
    errors[:, 3] *= np.exp(0.15 * level[:, 3])
    errors[::50] = np.nan
    assert burst_margin(errors, level) == pytest.approx([1, 1, np.exp(1.25), np.exp(0.375)], 0.2)
