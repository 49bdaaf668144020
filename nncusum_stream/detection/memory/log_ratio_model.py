"""A remembered change is held as a frozen estimate g of its log-likelihood ratio."""

from typing import NamedTuple, Self

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, as_float32, fast_max, kernel


class LogRatioModel(NamedTuple):
    """g(z) = linear . z + square . z^2 + outer . max(inner z + bias, 0), up to a constant."""

    linear: Array  # (inputs,)
    square: Array
    inner: Array  # (hidden units, inputs)
    bias: Array  # (hidden units,)
    outer: Array

    @classmethod
    def quadratic(cls, linear: Array, square: Array) -> Self:
        """Return a model that has no hidden layer."""
        empty = np.zeros(0, np.float32)
        return cls(
            as_float32(linear), as_float32(square), empty.reshape(0, len(linear)), empty, empty
        )

    def __call__(self, inputs: Array) -> Array:
        """Return g for each row of `inputs` (rows, inputs)."""
        return _evaluate(*self, as_float32(inputs))

    def scaled(self, factor: float) -> Self:
        linear, square, outer = (
            as_float32(factor * weights) for weights in (self.linear, self.square, self.outer)
        )
        return self._replace(linear=linear, square=square, outer=outer)

    def reindexed(self, old_indices: Array) -> Self:
        """Return the model for new inputs that had these indices. -1 gets a weight of 0."""
        linear, square, inner = (
            as_float32(weights[..., old_indices] * (old_indices >= 0))
            for weights in (self.linear, self.square, self.inner)
        )
        return self._replace(linear=linear, square=square, inner=inner)

    def has_width(self, width: int) -> bool:
        """Check a stored model's shapes and types, since the kernel does not check bounds."""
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
            value += outer[unit] * fast_max(total, np.float32(0))
        values[i] = value
    return values
