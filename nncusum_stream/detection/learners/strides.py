"""What every learner shares: it scores a stride of rows first, and then trains on it."""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, least, most
from nncusum_stream.detection.numerics.sampling import draw

STRIDE = 10
"""Rows scored with the same weights, before a learner trains on them. The paper's s."""

COMPARED = 64
"""Reference rows scored at the start of each stride, from the half that is never trained on.
Chosen on the ten changes, against their cost."""

LARGEST = np.float32(4)
"""In standard deviations. By judgement: a normal value is beyond it once in 16,000."""


class Outputs(NamedTuple):
    """A learner's function g, on the stream and on reference rows. It may have several heads."""

    stream: Array  # (rows, heads)
    reference: Array  # (strides begun, heads, COMPARED)


@kernel
def bounded(values: Array) -> Array:
    """Cut so that no one value can throw a learner far. NaN stays NaN."""
    out = np.empty_like(values)
    for i in range(len(values)):
        for j in range(values.shape[1]):
            out[i, j] = least(LARGEST, most(-LARGEST, values[i, j]))
    return out


@kernel
def strides_begun(position: int, count: int) -> int:
    return (position + count + STRIDE - 1) // STRIDE - (position + STRIDE - 1) // STRIDE


def circular(testing: Array) -> Array:
    """A shuffled pool with its first rows repeated, for `compared_rows`."""
    return testing[np.arange(len(testing) + COMPARED - 1) % len(testing)]


@kernel
def compared_rows(pool: Array, position: int, seed: int) -> Array:
    """Consecutive rows of a shuffled pool are a random sample that need not be copied."""
    first = draw(seed, position, 1, len(pool) - COMPARED + 1)[0]
    return pool[first : first + COMPARED]
