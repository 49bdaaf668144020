"""The kernels that standardise rows, against plain numpy."""

import numpy as np

from nncusum_stream.detection.preprocess import columns
from tests.twins.registry import close, twin_of


@twin_of(columns._standardise, columns._convert, columns._rise, columns._blank_common_codes)
def test_standardise(rng):
    plain, counter = rng.normal(size=50), np.cumsum(rng.random(50)) % 10
    angle, coded = rng.uniform(0, 360, 50), rng.random(50)
    plain[[3, 4, 5]] = np.inf, np.nan, -9999
    counter[7] = np.nan
    coded[9] = -1
    fitted = columns.Columns(
        source=np.array([1, 0, 2, 3]),
        level=np.array([0.5, 1, 0, 0]),
        scale=np.array([0.3, 2, 90, 1]),
        varying_count=4,
        counter=np.array([True, False, False, False]),
        counter_steps=np.array([2.0, 0, 0, 0]),
        max_counter_gap=10,
        rounded=np.array([False, False, False, True]),
        angles=np.array([[0, 0, 0], [0, 0, 0], [360, 0, -180.0], [0, 0, 0]]),
        no_data=np.float32([[np.nan] * 2] * 3 + [[-1, np.nan]]),
        takes_common_codes=np.ones(4, bool),
    )
    rises = np.diff(counter, prepend=np.nan)
    rises[8] = (counter[8] - counter[6]) / 2
    values = [
        np.where(rises < 0, np.nan, rises),
        np.where(plain == -9999, np.nan, plain),
        np.where(angle >= 180, angle - 360, angle),
        np.where(coded == -1, np.nan, coded),
    ]
    expected = np.clip((np.transpose(values) - fitted.level) / fitted.scale, -1e15, 1e15)
    rows = np.column_stack([plain, counter, angle, coded])
    close(fitted.standardise(fitted.start(), rows), expected)
    expected[:, 0] = (values[0] / 3 - 0.5) / 0.3  # with times, each rise took three steps
    close(fitted.standardise(fitted.start(), rows, 6.0 * np.arange(50)), expected)
