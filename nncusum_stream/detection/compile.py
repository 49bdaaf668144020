"""`python -m nncusum_stream.detection.compile` fills numba's cache ahead of the first use."""

import numpy as np

from nncusum_stream.detection.calibration import calibrate


def main() -> None:
    noise = np.random.default_rng(0).normal(size=(1000, 2))
    for reference in noise, noise + np.roll(noise, 1, 0):  # independent, then dependent
        detector = calibrate(reference, tolerance=0.1).detector()
        detector.update(np.where(noise > 2, np.nan, noise)[:200] + 10)


if __name__ == "__main__":
    main()
