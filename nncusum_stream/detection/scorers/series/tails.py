"""How large a shock may come, given a reference too short to have shown one.

Each feature's shocks are fitted by Student distributions, from nearly normal to heavy-tailed, and
each fit is weighed by its posterior probability. A heavy tail that the reference makes unlikely
still sets the size, unless it is unlikelier than the shock that is asked about.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax, stdtrit

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.robust import medians

# By judgement.
_DEGREES = np.array([3.0, 4, 5, 7, 10, 20, 100])[:, None]  # of freedom; all have a variance
_SCALE_STEPS = 4
_UNLIKE_THE_OTHERS = 0.1  # the prior probability that a feature has a tail of its own
_TINY = 1e-12


class Tails(NamedTuple):
    """Each array is (degrees of freedom, features)."""

    scales: Array
    probabilities: Array

    @classmethod
    def fit(cls, shocks: Array) -> "Tails":
        """`shocks` is (rows, features), with NaN for none."""
        present = np.isfinite(shocks)
        squares = np.nan_to_num(shocks.astype(float) - medians(shocks)) ** 2
        squared_scales = _squared_scales(squares, present)
        own = _log_likelihoods(squares, present, squared_scales)
        others = softmax(own.sum(1, keepdims=True) - own, 0)
        prior = (1 - _UNLIKE_THE_OTHERS) * others + _UNLIKE_THE_OTHERS / len(_DEGREES)
        return cls(np.sqrt(squared_scales), softmax(own + np.log(prior), 0))

    def size(self, chance: Array) -> Array:
        """Per feature, what a shock passes on one side with about this chance."""
        given_the_fit = np.minimum(chance / (self.probabilities + _TINY * chance), 0.5)
        return np.asarray((self.scales * -stdtrit(_DEGREES, given_the_fit)).max(0))


def _squared_scales(squares: Array, present: Array) -> Array:
    """By the fixed-point iteration for the maximum likelihood, as a weighted mean."""
    degrees = _DEGREES[:, None]
    weights = np.broadcast_to(present, (len(_DEGREES), *present.shape))
    for _ in range(1 + _SCALE_STEPS):
        found = (weights * squares).sum(1) / (weights.sum(1) + _TINY) + _TINY
        weights = present * (degrees + 1) / (degrees + squares / found[:, None])
    return np.asarray(found)


def _log_likelihoods(squares: Array, present: Array, squared_scales: Array) -> Array:
    widths, power = _DEGREES * squared_scales, (_DEGREES + 1) / 2
    at_centre = gammaln(power) - gammaln(_DEGREES / 2) - np.log(widths) / 2
    return np.asarray(
        present.sum(0) * at_centre - power * np.log1p(squares / widths[:, None]).sum(1)
    )
