"""From a learned score to a CUSUM increment that cannot drift upward on normal rows."""

from typing import Any

import numpy as np

from nncusum_stream.detection.arrays import Array, draw, kernel, least, most

STRIDE = 10
"""Rows scored with the same weights, before the heads learn from them."""

COMPARED = 64
"""Reference rows scored at the start of each stride, from the half that is never trained on."""


LARGEST = np.float32(4)


def bounded(values: Array) -> Array:
    """In standard deviations, cut so that no one value can throw a head far. Quicker than clip."""
    return np.minimum(np.maximum(values, -LARGEST), LARGEST)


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


@kernel
def running_noise(memory: float, seen: int, trained_on: int) -> float:
    """The variance, on normal rows, of a running mean that began at 0 `seen` rows ago.

    The reference's own mean, from `trained_on` rows, is off too. That error never averages out,
    so it is counted at two standard errors.
    """
    rate, filled = 1 - np.exp(-STRIDE / memory), 1 - np.exp(-seen / memory)
    return float(rate / (2 - rate) / STRIDE * filled * (2 - filled) + 4 * filled**2 / trained_on)


def start(heads: int) -> Array:
    """Per head: the reference scores' mean, their spread, and a running sum of exponentials."""
    return np.zeros((3, heads), np.float32)


@kernel
def _exp(x: Any) -> Any:
    """Nearly e^x, and far quicker. The ratios below have mean 1 for any positive function."""
    y = np.float32(1) + least(most(x, np.float32(-30)), np.float32(30)) * np.float32(1 / 64)
    for _ in range(6):
        y *= y
    return y


@kernel
def _summarise(summary: Array, references: Array, stride: int) -> None:
    for k in range(references.shape[1]):
        mean = square = total = np.float32(0)
        for n in range(COMPARED):
            mean += references[stride, k, n] * np.float32(1 / COMPARED)
        for n in range(COMPARED):
            score = references[stride, k, n] - mean
            square += score * score
            total += _exp(score)
        summary[0, k], summary[1, k], summary[2, k] = mean, np.sqrt(square / COMPARED), total


@kernel
def likelihood_ratios(
    summary: Array, scores: Array, references: Array, position: int, doubt: float
) -> Array:
    """log(e^g(x) / the mean of e^g over the reference rows and the stride so far).

    On normal data x is exchangeable with those rows, so the ratio has mean 1 whatever g is.
    A finite reference is off by a little in every direction: `doubt` spreads of g pay for that.
    `scores` is (rows, heads) and `references` (strides begun, heads, COMPARED).
    """
    increments, stride = np.empty(scores.shape), 0
    for i in range(len(scores)):
        phase = (position + i) % STRIDE
        if phase == 0:
            _summarise(summary, references, stride)
            stride += 1
        for k in range(scores.shape[1]):
            odds = _exp(scores[i, k] - summary[0, k])
            summary[2, k] += odds
            ratio = np.log(odds * np.float32(COMPARED + phase + 1) / summary[2, k])
            increments[i, k] = ratio - doubt * summary[1, k]
    return increments


@kernel
def standard_scores(summary: Array, scores: Array, references: Array, position: int) -> Array:
    """The paper's increment, g(x) less its mean on the reference, in spreads of g."""
    increments, stride = np.empty(scores.shape), 0
    for i in range(len(scores)):
        if (position + i) % STRIDE == 0:
            _summarise(summary, references, stride)
            stride += 1
        for k in range(scores.shape[1]):
            increments[i, k] = (scores[i, k] - summary[0, k]) / (summary[1, k] + 1e-9)
    return increments
