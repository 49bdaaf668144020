"""The linear heads: the paper's MMD loss on a few basis functions of each input.

For a linear network that loss is solved by the running mean of the basis, so training is one
addition per weight. Each memory gives two heads: one shrinks the mean as a whole, for many
inputs moving a little, and one keeps only its outstanding entries, for a few moving.
"""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.arrays import Array, State, draw, kernel, singles
from nncusum_stream.detection.methods.nncusum.evidence import (
    COMPARED,
    STRIDE,
    running_noise,
    strides_begun,
)

MEMORIES = (15.0, 100.0, 700.0)  # in rows
HEADS = 2 * len(MEMORIES)
_FUNCTIONS = 4


class Basis(NamedTuple):
    """Makes each input's functions orthonormal on the training half of the reference."""

    mean: Array  # (functions, inputs)
    mixing: Array  # (functions, functions, inputs), lower triangular


def fit_basis(training: Array) -> Basis:
    width = training.shape[1]
    plain = Basis(
        np.zeros((_FUNCTIONS, width), np.float32),
        singles(np.repeat(np.eye(_FUNCTIONS)[:, :, None], width, 2)),
    )
    values = expand(plain, training).reshape(-1, _FUNCTIONS, width)
    mean = values.mean(0, dtype=np.float64)
    values -= singles(mean)
    covariance = np.einsum("iaj,ibj->jab", values, values, dtype=np.float64) / len(values)
    # The ridge silences the functions that an input with few distinct values cannot tell apart.
    mixing = np.linalg.inv(np.linalg.cholesky(covariance + 0.005 * np.eye(_FUNCTIONS)))
    return Basis(singles(mean), singles(mixing.transpose(1, 2, 0)))


@kernel
def expand(basis: Basis, rows: Array) -> Array:
    """(rows, inputs) as (rows, functions x inputs): the value, its size, its middle, its core."""
    width, one = rows.shape[1], np.float32(1)
    out = np.empty((len(rows), _FUNCTIONS * width), np.float32)
    mean, mixing = basis
    for i in range(len(rows)):
        for j in range(width):
            x = rows[i, j]
            a = x - mean[0, j]
            b = min(x * x, np.float32(9)) / np.float32(2) - mean[1, j]
            c = min(max(x, -one), one) - mean[2, j]
            d = min(abs(x), one) - mean[3, j]
            out[i, j] = mixing[0, 0, j] * a
            out[i, width + j] = mixing[1, 0, j] * a + mixing[1, 1, j] * b
            out[i, 2 * width + j] = mixing[2, 0, j] * a + mixing[2, 1, j] * b + mixing[2, 2, j] * c
            out[i, 3 * width + j] = (
                mixing[3, 0, j] * a + mixing[3, 1, j] * b + mixing[3, 2, j] * c
            ) + mixing[3, 3, j] * d
    return out


class Linear:
    def __init__(self, name: str, basis: Basis, trained_on: int, testing: Array) -> None:
        self._name, self._basis, self._trained_on = name, basis, trained_on
        self._testing = expand(basis, testing)

    def start(self) -> State:
        """The running means and the sum of the stride so far, then the weights."""
        shape = len(MEMORIES) + 1 + HEADS, self._testing.shape[1]
        return {self._name: np.zeros(shape, np.float32)}

    def advance(self, state: State, rows: Array, position: int, seed: int) -> tuple[Array, Array]:
        values = expand(self._basis, rows)
        return _advance(state[self._name], self._testing, self._trained_on, values, position, seed)


@kernel
def _learn(state: Array, trained_on: int, seen: int) -> None:
    stride, weights = state[len(MEMORIES)], state[len(MEMORIES) + 1 :]
    width = len(stride) // _FUNCTIONS
    for k, memory in enumerate(MEMORIES):
        mean, whole, sparse = state[k], weights[2 * k], weights[2 * k + 1]
        rate, noise = 1 - np.exp(-STRIDE / memory), running_noise(memory, seen, trained_on)
        outstanding = np.float32(noise * (1.7 * np.log(len(stride)) + 1))
        for f in range(_FUNCTIONS):
            energy = np.float32(0)
            for j in range(f * width, (f + 1) * width):
                mean[j] += np.float32(rate) * (stride[j] / np.float32(STRIDE) - mean[j])
                energy += mean[j] * mean[j]
                odds = (mean[j] * mean[j] / outstanding) ** 4
                sparse[j] = mean[j] * odds / (np.float32(1) + odds) if odds > 1e-6 else 0
            excess = 1 - noise * (width + np.sqrt(width)) / (energy + 1e-20)  # James and Stein
            for j in range(f * width, (f + 1) * width):
                whole[j] = mean[j] * np.float32(max(excess, 0.02))
    for j in range(len(stride)):
        stride[j] = 0


@kernel
def _advance(
    state: Array, testing: Array, trained_on: int, values: Array, position: int, seed: int
) -> tuple[Array, Array]:
    stride, weights = state[len(MEMORIES)], state[len(MEMORIES) + 1 :]
    scores = np.empty((len(values), HEADS), np.float32)
    references = np.empty((strides_begun(position, len(values)), HEADS, COMPARED), np.float32)
    begun = 0
    for i in range(len(values)):
        if (position + i) % STRIDE == 0:
            for n, pick in enumerate(draw(seed, position + i, COMPARED, len(testing))):
                _score(weights, testing[pick], references[begun, :, n])
            begun += 1
        _score(weights, values[i], scores[i])
        for j in range(len(stride)):
            stride[j] += values[i, j]
        if (position + i + 1) % STRIDE == 0:
            _learn(state, trained_on, position + i + 1)
    return scores, references


@kernel
def _score(weights: Array, row: Array, out: Array) -> None:
    for k in range(0, HEADS, 2):
        whole = sparse = np.float32(0)
        for j in range(len(row)):
            whole += weights[k, j] * row[j]
            sparse += weights[k + 1, j] * row[j]
        out[k], out[k + 1] = whole, sparse
