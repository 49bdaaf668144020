"""Which kernels have a twin: the same arithmetic in plain numpy, which a test holds them to."""

import numpy as np

TWINNED = set()


def twin_of(*kernels):
    """Marks a test. A kernel that only another kernel calls is held through that one."""
    TWINNED.update(kernels)
    return lambda test: test


def singles(rng, *shape):
    return rng.normal(size=shape).astype(np.float32)


def close(found, expected, tolerance=1e-4):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
