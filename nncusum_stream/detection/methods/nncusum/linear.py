"""The linear heads: the paper's MMD loss on a few basis functions of each input.

For a linear network that loss is solved by the running mean of the basis, so training is one
addition per weight. Each memory gives two heads: one shrinks the mean as a whole, for many
inputs moving a little, and one keeps only its outstanding entries, for a few moving.
"""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.arrays import Array, State, kernel, least, most, singles
from nncusum_stream.detection.methods.nncusum.evidence import (
    COMPARED,
    STRIDE,
    circular,
    compared_rows,
    running_noise,
    strides_begun,
)

MEMORIES = (15.0, 100.0, 700.0)  # in rows
HEADS = 2 * len(MEMORIES)
_FUNCTIONS = 4
_STRIDE, _WEIGHTS = len(MEMORIES), len(MEMORIES) + 1  # rows of the state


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
    one, (mean, mixing) = np.float32(1), basis
    out = np.empty((len(rows), _FUNCTIONS, rows.shape[1]), np.float32)
    plain = np.empty_like(mean)
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            x = rows[i, j]
            plain[0, j], plain[1, j] = x, least(x * x, np.float32(9)) * np.float32(0.5)
        for j in range(rows.shape[1]):
            x = rows[i, j]
            plain[2, j], plain[3, j] = least(most(x, -one), one), least(abs(x), one)
        for f in range(_FUNCTIONS):
            for j in range(rows.shape[1]):
                out[i, f, j] = mixing[f, 0, j] * (plain[0, j] - mean[0, j])
            for g in range(1, f + 1):
                for j in range(rows.shape[1]):
                    out[i, f, j] += mixing[f, g, j] * (plain[g, j] - mean[g, j])
    return out.reshape(len(rows), _FUNCTIONS * rows.shape[1])


class Linear:
    def __init__(self, name: str, basis: Basis, trained_on: int, testing: Array) -> None:
        self._name, self._basis, self._trained_on = name, basis, trained_on
        self._testing = expand(basis, circular(testing))

    def start(self) -> State:
        """The running means and the sum of the stride so far, then the weights."""
        shape = _WEIGHTS + HEADS, self._testing.shape[1]
        return {self._name: np.zeros(shape, np.float32)}

    def advance(self, state: State, rows: Array, position: int, seed: int) -> tuple[Array, Array]:
        values = expand(self._basis, rows)
        return _advance(state[self._name], self._testing, self._trained_on, values, position, seed)


@kernel
def _learn(flat: Array, trained_on: int, seen: int) -> None:
    single, size = np.float32, flat.shape[1]
    width = size // _FUNCTIONS
    state = flat.reshape(len(flat), _FUNCTIONS, width)
    for k in range(len(MEMORIES)):
        rate = single(1 - np.exp(-STRIDE / MEMORIES[k]))
        noise = running_noise(MEMORIES[k], seen, trained_on)
        per_outstanding = single(1 / (noise * (1.7 * np.log(size) + 1)))
        whole, sparse = _WEIGHTS + 2 * k, _WEIGHTS + 2 * k + 1
        for j in range(size):
            flat[k, j] += rate * (flat[_STRIDE, j] * single(1 / STRIDE) - flat[k, j])
        for j in range(size):
            odds = most(flat[k, j] * flat[k, j] * per_outstanding, single(1e-3))
            odds = (odds * odds) * (odds * odds)
            flat[sparse, j] = flat[k, j] * odds / (single(1) + odds)
        for f in range(_FUNCTIONS):
            energy = single(1e-20)
            for j in range(width):
                energy += state[k, f, j] * state[k, f, j]
            kept = single(max(1 - noise * (width + np.sqrt(width)) / energy, 0.02))  # James-Stein
            for j in range(width):
                state[whole, f, j] = state[k, f, j] * kept
    for j in range(size):
        flat[_STRIDE, j] = 0


@kernel
def _advance(
    state: Array, testing: Array, trained_on: int, values: Array, position: int, seed: int
) -> tuple[Array, Array]:
    weights = state[_WEIGHTS:]
    scores = np.empty((len(values), HEADS), np.float32)
    references = np.empty((strides_begun(position, len(values)), HEADS, COMPARED), np.float32)
    begun = 0
    for i in range(len(values)):
        if (position + i) % STRIDE == 0:
            np.dot(weights, compared_rows(testing, position + i, seed).T, references[begun])
            begun += 1
        for k in range(HEADS):
            score = np.float32(0)
            for j in range(values.shape[1]):
                score += weights[k, j] * values[i, j]
            scores[i, k] = score
        for j in range(values.shape[1]):
            state[_STRIDE, j] += values[i, j]
        if (position + i + 1) % STRIDE == 0:
            _learn(state, trained_on, position + i + 1)
    return scores, references
