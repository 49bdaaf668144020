"""The frozen function of a remembered change."""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, most, singles


class LogRatioModel(NamedTuple):
    """g(z) = linear . z + square . z^2 + outer . max(inner z + bias, 0), less a constant."""

    linear: Array  # (inputs,)
    square: Array
    inner: Array  # (units, inputs)
    bias: Array  # (units,)
    outer: Array

    @classmethod
    def straight(cls, linear: Array) -> "LogRatioModel":
        none = np.zeros(0, np.float32)
        inner = np.zeros((0, len(linear)), np.float32)
        return cls(singles(linear), np.zeros(len(linear), np.float32), inner, none, none)

    def __call__(self, inputs: Array) -> Array:
        """One value for each row of `inputs` (rows, inputs)."""
        return _evaluate(*self, singles(inputs))

    def scaled(self, factor: float) -> "LogRatioModel":
        linear, square, outer = (
            singles(factor * a) for a in (self.linear, self.square, self.outer)
        )
        return self._replace(linear=linear, square=square, outer=outer)

    def rearranged(self, places: Array) -> "LogRatioModel":
        """For new inputs that had these places. One whose place is -1 counts for nothing."""
        linear, square, inner = (
            singles(weights[..., places] * (places >= 0))
            for weights in (self.linear, self.square, self.inner)
        )
        return self._replace(linear=linear, square=square, inner=inner)

    def has_width(self, width: int) -> bool:
        """The kernel does not check bounds, so a stored one is checked with this."""
        units = len(self.bias)
        shapes = [(width,), (width,), (units, width), (units,), (units,)]
        return [(a.shape, a.dtype) for a in self] == [(s, np.dtype(np.float32)) for s in shapes]


@kernel
def _evaluate(
    linear: Array, square: Array, inner: Array, bias: Array, outer: Array, inputs: Array
) -> Array:
    values = np.empty(len(inputs))
    for i in range(len(inputs)):
        value = np.float32(0)
        for j in range(len(linear)):
            value += (linear[j] + square[j] * inputs[i, j]) * inputs[i, j]
        for unit in range(len(bias)):
            total = bias[unit]
            for j in range(len(linear)):
                total += inner[unit, j] * inputs[i, j]
            value += outer[unit] * most(total, np.float32(0))
        values[i] = value
    return values
