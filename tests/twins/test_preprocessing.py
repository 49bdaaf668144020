import numpy as np

from nncusum_stream.detection.preprocessing import columns
from tests.twins.registry import close, twin_of


@twin_of(columns._standardise)
def test_standardise(rng):
    rows = np.column_stack([rng.normal(size=(50, 2)), np.cumsum(rng.random(50)) % 10])
    rows[[3, 4], 0] = np.inf, np.nan
    level, scale = np.array([0.5, 1]), np.array([0.3, 2])
    fitted = columns.Columns(np.array([2, 0]), np.array([True, False]), level, scale, 2)
    steps = np.diff(rows[:, 2], prepend=np.nan)
    values = np.column_stack([np.where(steps < 0, np.nan, steps), rows[:, 0]])
    close(fitted.standardise(fitted.start(), rows), np.clip((values - level) / scale, -1e15, 1e15))
