"""`python -m nncusum_stream.detection.compile` fills numba's cache ahead of the first use."""

import warnings

import numpy as np

from nncusum_stream.detection.api.calibration import ReferenceWarning, calibrate
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.tabular.durations import HOUR

_ROWS = 2000


def _columns_of_every_kind() -> Array:
    """Return a reference that makes calibration and detection call their kernels."""
    rng = np.random.default_rng(0)
    hours = np.arange(_ROWS)
    rows = rng.normal(size=(_ROWS, 9))
    rows[:, 2] += 20 * (hours % 24 == 0)  # a nightly job
    rows[:, 3] += 30 * rng.integers(2, size=_ROWS // 20).repeat(20)  # on and off
    rows[:, 4] = np.convolve(rows[:, 4], 0.95 ** np.arange(100), "same")  # smooth
    rows[:, 5] += rows[:, 4]
    rows[:, 6] = rng.choice([200, 304, 404], _ROWS)  # a code
    rows[:, 7] = 1  # a constant
    rows[:, 8] += hours / 100  # a trend
    rows[:, 1] = rows[:, 0] ** 2 + 0.1 * rows[:, 1]  # a nonlinear relation
    return rows


def main() -> None:
    warnings.simplefilter("ignore", ReferenceWarning)
    reference, times = _columns_of_every_kind(), HOUR * np.arange(_ROWS)
    profile = calibrate(reference, tolerance=0.1, times=times)
    changed = np.where(np.random.default_rng(1).random(reference.shape) < 0.1, np.nan, reference)
    changed[100:400] += 10
    for stream_times in times, None:
        profile.detector().update(changed, stream_times)


if __name__ == "__main__":
    main()
