"""The pair heads: the paper's MMD loss on products of two inputs, for relations that change.

The running mean of the products is a matrix. One head keeps its few outstanding entries. The
other keeps its leading eigenvector, for many features that begin to move together. Inputs are
paired within blocks, which keeps the work linear in their number.
"""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.arrays import Array, State, kernel, most, singles
from nncusum_stream.detection.methods.nncusum.evidence import (
    COMPARED,
    STRIDE,
    circular,
    compared_rows,
    running_noise,
    strides_begun,
)

MEMORY = 200.0
HEADS = 2
_BLOCK = 128
_KEPT = 12


class Products(NamedTuple):
    """Of the training half of the reference, each (blocks, inputs, inputs)."""

    mean: Array
    scale: Array  # 0 for a feature paired with itself


def pair_inputs(rows: Array) -> Array:
    """(rows, features) as (rows, blocks, inputs). Few features bring their sizes along too."""
    count, width = rows.shape
    if 2 * width <= _BLOCK:
        sizes = (np.abs(rows) - np.float32(0.8)) / np.float32(0.6)
        return np.concatenate((rows, sizes), 1)[:, None]
    blocks = -(-width // _BLOCK)
    if width % blocks:
        rows = np.concatenate((rows, np.zeros((count, -width % blocks), np.float32)), 1)
    return rows.reshape(count, blocks, -1)


def fit_products(training: Array) -> Products:
    inputs = pair_inputs(training).transpose(1, 0, 2)
    mean = inputs.transpose(0, 2, 1) @ inputs / len(training)
    square = (inputs**2).transpose(0, 2, 1) @ inputs**2 / len(training)
    feature = np.arange(inputs.shape[2]) % training.shape[1]
    scale = (feature[:, None] != feature) / np.sqrt(np.maximum(square - mean**2, 0.5))
    return Products(singles(mean), singles(scale))


class Pairs:
    def __init__(self, products: Products, trained_on: int, testing: Array) -> None:
        self._products, self._trained_on = products, trained_on
        self._testing = pair_inputs(circular(testing))

    def start(self) -> State:
        blocks, size, _ = self._products.mean.shape
        return {
            "products": np.zeros((blocks, size, size), np.float32),
            "paired": np.zeros((blocks, STRIDE, size), np.float32),  # the stride so far
            "leading": np.full((blocks, size), size**-0.5, np.float32),
            "kept": np.zeros((_KEPT, 3), np.int64),  # block, input, input
            "pair_weights": np.zeros(_KEPT + blocks, np.float32),  # then one per eigenvector
        }

    def advance(self, state: State, rows: Array, position: int, seed: int) -> tuple[Array, Array]:
        arrays = (
            state["products"],
            state["paired"],
            state["leading"],
            state["kept"],
            state["pair_weights"],
        )
        fitted = self._products, self._testing, self._trained_on
        return _advance(*arrays, *fitted, pair_inputs(rows), position, seed)


@kernel
def _score(leading: Array, kept: Array, weights: Array, rows: Array, out: Array) -> None:
    """Into `out`, which is (HEADS, rows)."""
    for i in range(len(rows)):
        out[0, i] = together = np.float32(0)
        for b in range(len(leading)):
            along = np.float32(0)
            for j in range(leading.shape[1]):
                along += leading[b, j] * rows[i, b, j]
            together += weights[_KEPT + b] * along * along
        out[1, i] = together
    for k in range(_KEPT):
        for i in range(len(rows) if weights[k] else 0):
            product = rows[i, kept[k, 0], kept[k, 1]] * rows[i, kept[k, 0], kept[k, 2]]
            out[0, i] += weights[k] * product


@kernel
def _learn(
    means: Array,
    stride: Array,
    leading: Array,
    kept: Array,
    weights: Array,
    reference: Products,
    noise: float,
) -> None:
    blocks, size, _ = means.shape
    rate = np.float32(1 - np.exp(-STRIDE / MEMORY))
    outstanding = np.float32(noise * (1.7 * np.log(blocks * size * size / 2) + 1))
    faintest, turned = outstanding * np.float32(0.6), np.empty(size, np.float32)
    for k in range(_KEPT):
        weights[k] = 0
    for b in range(blocks):
        products, vector = np.dot(stride[b].T, stride[b]), leading[b]
        mean, usual, scale = means[b], reference.mean[b], reference.scale[b]
        for i in range(size):
            along = outliers = np.float32(0)
            for j in range(size):
                new = (products[i, j] * np.float32(1 / STRIDE) - usual[i, j]) * scale[i, j]
                mean[i, j] = value = mean[i, j] + rate * (new - mean[i, j])
                along += value * vector[j]
                outliers += most(value * value - faintest, np.float32(0))
            turned[i] = along
            for j in range(i if outliers else 0):
                square = mean[i, j] * mean[i, j]
                if square > faintest:
                    odds = (square / outstanding) ** 4
                    weight = mean[i, j] / (1 + square) * scale[i, j] * odds / (1 + odds)
                    weakest = 0
                    for k in range(_KEPT):
                        weakest = k if abs(weights[k]) < abs(weights[weakest]) else weakest
                    if abs(weight) > abs(weights[weakest]):
                        weights[weakest] = weight
                        kept[weakest, 0], kept[weakest, 1], kept[weakest, 2] = b, i, j
        # One step of power iteration. Noise alone gives eigenvalues up to 2 sigma, and the part
        # of the vector that is real follows from how far it stands above that.
        sigma, value, length = np.sqrt(noise * size), 0.0, 1e-20
        for i in range(size):
            value += turned[i] * vector[i]
            turned[i] += np.float32(0.5 * sigma) * vector[i]
            length += turned[i] * turned[i]
        for i in range(size):
            vector[i] = turned[i] / np.sqrt(length) if length > 1e-12 else size**-0.5
        excess = np.sqrt(max(value * abs(value) - (1.8 * sigma) ** 2, 0.0))
        weights[_KEPT + b] = 0.5 * excess / (1 + excess)
    length = 0.0
    for k in range(_KEPT):
        length += weights[k] * weights[k]
    for k in range(_KEPT):
        weights[k] /= max(np.sqrt(length) / 0.6, 1.0)


@kernel
def _advance(
    means: Array,
    stride: Array,
    leading: Array,
    kept: Array,
    weights: Array,
    reference: Products,
    testing: Array,
    trained_on: int,
    inputs: Array,
    position: int,
    seed: int,
) -> tuple[Array, Array]:
    scores, outputs = (
        np.empty((len(inputs), HEADS), np.float32),
        np.empty((HEADS, STRIDE), np.float32),
    )
    references = np.empty((strides_begun(position, len(inputs)), HEADS, COMPARED), np.float32)
    done = begun = 0
    while done < len(inputs):
        phase = (position + done) % STRIDE
        count = min(STRIDE - phase, len(inputs) - done)
        if phase == 0:
            compared = compared_rows(testing, position + done, seed)
            _score(leading, kept, weights, compared, references[begun])
            begun += 1
        rows = inputs[done : done + count]
        _score(leading, kept, weights, rows, outputs)
        for i in range(count):
            scores[done + i, 0], scores[done + i, 1] = outputs[0, i], outputs[1, i]
            for b in range(rows.shape[1]):
                for j in range(rows.shape[2]):
                    stride[b, np.uint64(phase + i), j] = rows[i, b, j]
        done += count
        if phase + count == STRIDE:
            noise = running_noise(MEMORY, position + done, trained_on)
            _learn(means, stride, leading, kept, weights, reference, noise)
    return scores, references
