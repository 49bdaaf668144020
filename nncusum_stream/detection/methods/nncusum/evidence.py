"""From a learned score to a CUSUM increment that cannot drift upward on normal rows."""

import numpy as np

from nncusum_stream.detection.arrays import Array, kernel

STRIDE = 10
"""Rows scored with the same weights, before the heads learn from them."""

COMPARED = 64
"""Reference rows scored at the start of each stride, from the half that is never trained on."""


@kernel
def strides_begun(position: int, count: int) -> int:
    return (position + count + STRIDE - 1) // STRIDE - (position + STRIDE - 1) // STRIDE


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
    return np.zeros((3, heads))


@kernel
def _summarise(summary: Array, reference: Array) -> None:
    for k in range(len(reference)):
        mean = square = total = 0.0
        for score in reference[k]:
            mean += score / COMPARED
        for score in reference[k]:
            square += (score - mean) ** 2 / COMPARED
            total += np.exp(np.float32(min(score - mean, 50.0)))
        summary[0, k], summary[1, k], summary[2, k] = mean, np.sqrt(square), total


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
            _summarise(summary, references[stride])
            stride += 1
        for k in range(scores.shape[1]):
            score = min(scores[i, k] - summary[0, k], 50.0)
            summary[2, k] += np.exp(score)
            ratio = score - np.log(summary[2, k] / (COMPARED + phase + 1))
            increments[i, k] = ratio - doubt * summary[1, k]
    return increments


@kernel
def standard_scores(summary: Array, scores: Array, references: Array, position: int) -> Array:
    """The paper's increment, g(x) less its mean on the reference, in spreads of g."""
    increments, stride = np.empty(scores.shape), 0
    for i in range(len(scores)):
        if (position + i) % STRIDE == 0:
            _summarise(summary, references[stride])
            stride += 1
        for k in range(scores.shape[1]):
            increments[i, k] = (scores[i, k] - summary[0, k]) / (summary[1, k] + 1e-9)
    return increments
