"""From a learner's outputs to CUSUM increments that cannot drift upward on normal rows."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nncusum_stream.detection.learners.strides import COMPARED, STRIDE, Outputs
from nncusum_stream.detection.numerics.arrays import Array, kernel, least, most

_MEAN, _SPREAD, _ODDS = range(3)

_SQUARINGS = 6  # by judgement: e^x is taken as (1 + x / 64)^64
_LARGEST_EXPONENT = 30  # derived: under 64, so that the base stays positive


@dataclass
class Normaliser:
    """How the reference rows of the current stride scored."""

    summary: Array  # (3, heads): their mean, their spread, and the running sum of e^g

    @classmethod
    def start(cls, heads: int) -> Self:
        return cls(np.zeros((3, heads), np.float32))

    def log_ratios(
        self, outputs: Outputs, position: int, margin: float, largest: float, leaks: Array
    ) -> Array:
        """log(e^g(x) / the mean of e^g over the reference rows and the stride so far).

        On normal data x is exchangeable with those rows, so the ratio has mean 1 whatever g is.
        A finite reference is off by a little in every direction: `margin` spreads of g are taken
        off for that. Each increment is then cut at `largest`, and loses its head's leak.
        """
        return _log_ratios(self.summary, *outputs, position, margin, largest, leaks)

    def standard_scores(self, outputs: Outputs, position: int) -> Array:
        """The paper's increment, g(x) less its mean on the reference, in spreads of g."""
        return _standard_scores(self.summary, *outputs, position)


@kernel
def _exp(x: Any) -> Any:
    """Nearly e^x, and far quicker. The ratios have mean 1 for any positive function."""
    x = least(most(x, np.float32(-_LARGEST_EXPONENT)), np.float32(_LARGEST_EXPONENT))
    power = np.float32(1) + x * np.float32(0.5**_SQUARINGS)
    for _ in range(_SQUARINGS):
        power *= power
    return power


@kernel
def _summarise(summary: Array, reference: Array, stride: int) -> None:
    for k in range(reference.shape[1]):
        mean = square = odds = np.float32(0)
        for n in range(COMPARED):
            mean += reference[stride, k, n] * np.float32(1 / COMPARED)
        for n in range(COMPARED):
            centred = reference[stride, k, n] - mean
            square += centred * centred
            odds += _exp(centred)
        summary[_MEAN, k] = mean
        summary[_SPREAD, k] = np.sqrt(square / COMPARED)
        summary[_ODDS, k] = odds


@kernel
def _log_ratios(
    summary: Array,
    stream: Array,
    reference: Array,
    position: int,
    margin: float,
    largest: float,
    leaks: Array,
) -> Array:
    increments, stride = np.empty(stream.shape), 0
    for i in range(len(stream)):
        phase = (position + i) % STRIDE
        if phase == 0:
            _summarise(summary, reference, stride)
            stride += 1
        for k in range(stream.shape[1]):
            odds = _exp(stream[i, k] - summary[_MEAN, k])
            summary[_ODDS, k] += odds
            log_ratio = np.log(odds * np.float32(COMPARED + phase + 1) / summary[_ODDS, k])
            increments[i, k] = least(log_ratio - margin * summary[_SPREAD, k], largest) - leaks[k]
    return increments


@kernel
def _standard_scores(summary: Array, stream: Array, reference: Array, position: int) -> Array:
    increments, stride = np.empty(stream.shape), 0
    for i in range(len(stream)):
        if (position + i) % STRIDE == 0:
            _summarise(summary, reference, stride)
            stride += 1
        for k in range(stream.shape[1]):
            increments[i, k] = (stream[i, k] - summary[_MEAN, k]) / (summary[_SPREAD, k] + 1e-9)
    return increments
