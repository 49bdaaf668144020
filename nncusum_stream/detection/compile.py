"""`python -m nncusum_stream.detection.compile` fills numba's cache ahead of the first use."""

import warnings

import numpy as np

from nncusum_stream.detection.api.calibration import ReferenceWarning, calibrate
from nncusum_stream.detection.numerics.arrays import Array

_ROWS, _STEP = 2000, 3600  # hourly


def _columns_of_every_kind() -> Array:
    rng, hours = np.random.default_rng(0), np.arange(_ROWS)
    noise = rng.normal(size=(_ROWS, 9))
    noise[:, 2] += 20 * (hours % 24 == 0)  # a nightly job
    noise[:, 3] += 30 * rng.integers(2, size=_ROWS // 20).repeat(20)  # on and off
    noise[:, 4] = np.convolve(noise[:, 4], 0.95 ** np.arange(100), "same")  # smooth
    noise[:, 5] += noise[:, 4]
    noise[:, 6] = rng.choice([200, 304, 404], _ROWS)
    noise[:, 7] = 1
    noise[:, 8] += hours / 100  # a trend
    noise[:, 1] = noise[:, 0] ** 2 + 0.1 * noise[:, 1]  # a bent relation
    return noise


def main() -> None:
    warnings.simplefilter("ignore", ReferenceWarning)
    reference, times = _columns_of_every_kind(), _STEP * np.arange(_ROWS)
    profile = calibrate(reference, tolerance=0.1, times=times)
    changed = np.where(np.random.default_rng(1).random(reference.shape) < 0.1, np.nan, reference)
    changed[100:400] += 10
    for stream_times in times, None:
        profile.detector().update(changed, stream_times)


if __name__ == "__main__":
    main()
