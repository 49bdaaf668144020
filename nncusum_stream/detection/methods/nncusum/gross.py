"""The fixed heads, which see a gross change before anything has been learned.

Each looks at one summary of a row and at its rank among the reference's. A rank is bounded, so
no single row, however wild, can raise an alarm.
"""

import numpy as np
from scipy.special import betaincinv, ndtri

from nncusum_stream.detection.arrays import Array, kernel, most

SUMMARIES = 7
HEADS = 2 * SUMMARIES
_SHIFT = 2.2  # the size, in spreads of a summary, at which these heads are quickest
_CONFIDENCE = 0.95


@kernel
def summarise(scores: Array, whitened: Array) -> Array:
    """Per row: level, size of the level, energy, both tails, whitened energy, and peak."""
    out = np.empty((len(scores), SUMMARIES), np.float32)
    zero, one = np.float32(0), np.float32(1)
    for i in range(len(scores)):
        level = energy = lower = upper = distance = peak = zero
        for j in range(scores.shape[1]):
            z, e = scores[i, j], whitened[i, j]
            level += z
            energy += z * z
            lower += most(-z - one / np.float32(2), zero)
            upper += most(z - one / np.float32(2), zero)
            distance += e * e
        for j in range(scores.shape[1]):
            peak = most(peak, abs(whitened[i, j]))
        for k, value in enumerate((level, abs(level), energy, lower, upper, distance, peak)):
            out[i, k] = value
    return out


def evidence_by_rank(count: int) -> Array:
    """The increment for a row that k of `count` reference rows equal or outdo, k from 0 up.

    It is the log-likelihood ratio of a normal shift, at an upper confidence bound on the row's
    tail probability: the rate must hold for this reference, not just for an average one.
    """
    outdone = np.arange(count + 1)
    tail = betaincinv(outdone + 1, np.maximum(count - outdone, 1), _CONFIDENCE)
    return np.asarray(-_SHIFT * ndtri(tail) - _SHIFT**2 / 2)


@kernel
def increments(ordered: Array, by_rank: Array, summaries: Array) -> Array:
    """`ordered` is the reference's summaries, (SUMMARIES, rows), each sorted."""
    out = np.empty((len(summaries), HEADS))
    count, below = ordered.shape[1], np.empty(len(summaries), np.uint64)
    for k in range(SUMMARIES):
        for i in range(len(below)):
            below[i] = 0
        span = count
        while span > 1:  # a binary search for all rows at once, so that their waits overlap
            half = np.uint64(span // 2)
            for i in range(len(below)):
                below[i] += np.uint64(ordered[k, below[i] + half] < summaries[i, k]) * half
            span -= span // 2
        for i in range(len(below)):
            value = summaries[i, k]
            up_to = under = np.int64(below[i]) + (ordered[k, below[i]] < value)
            if under < count and ordered[k, under] == value:
                up_to = np.searchsorted(ordered[k], value, side="right")
            out[i, 2 * k], out[i, 2 * k + 1] = by_rank[count - under], by_rank[up_to]
    return out
