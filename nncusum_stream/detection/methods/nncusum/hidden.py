"""The hidden-layer head: a network trained online to tell the stream from the reference.

Its units are waves along learned directions of fixed length. Under weight decay an ordinary layer
shrinks to nothing on normal data and is slow to wake; these stay ready, and a wave holds
dependence of every order. `custom.Waves` defines the network in torch. The kernels here do the
same arithmetic without torch's cost per call, and a test holds them to it.
"""

from typing import Any, Protocol

import numpy as np

from nncusum_stream.detection.arrays import Array, State, draw, kernel, singles
from nncusum_stream.detection.methods.nncusum.evidence import (
    COMPARED,
    STRIDE,
    circular,
    compared_rows,
    strides_begun,
)

UNITS = 16
LENGTHS = singles(np.geomspace(0.14, 0.36, UNITS))  # in waves per standard deviation
REMEMBERED = 160  # stream rows that training draws from
BATCH = 40  # stream rows per step, beside as many reference rows

# Adam's step for a direction (as a part of its length), a phase and an output weight.
TURN, SHIFT, GROW = 0.25, 0.016, 0.03
DECAY, BETA1, BETA2, EPSILON = 0.03, 0.5, 0.99, 1e-8


class Head(Protocol):
    def advance(self, state: State, rows: Array, position: int, seed: int) -> tuple[Array, Array]:
        """Scores (rows, heads), and reference scores (strides begun, heads, COMPARED)."""


class Hidden:
    def __init__(self, training: Array, testing: Array) -> None:
        self._pools = training, circular(testing)

    def advance(self, state: State, rows: Array, position: int, seed: int) -> tuple[Array, Array]:
        arrays = state["weights"], state["moments"], state["remembered"]
        return _advance(*arrays, *self._pools, rows, position, seed)


def hidden_head(training: Array, testing: Array, network: Any) -> Head:
    if network is None:
        return Hidden(training, testing)
    from nncusum_stream.detection.methods.nncusum.custom import Custom  # imports torch

    return Custom(training, testing, network)


def warmed_up(training: Array, network: Any, rng: np.random.Generator) -> State:
    """A head's state after training on normal rows, as it would be deep in a normal stream."""
    width = training.shape[1]
    if network is None:  # a row per input, then the phases, then the output weights
        directions = rng.normal(size=(width, UNITS)) * LENGTHS / np.sqrt(width)
        weights = singles(np.vstack([directions, rng.random(UNITS), np.zeros(UNITS)]))
    else:
        from nncusum_stream.detection.methods.nncusum.custom import initial_weights

        weights = initial_weights(network, width, int(rng.integers(1 << 31)))
    # Starting the second moment high stands in for Adam's bias correction.
    moments = singles([np.zeros_like(weights), np.full_like(weights, 1e-3)])
    remembered = training[rng.integers(len(training), size=REMEMBERED)]
    state = {"weights": weights, "moments": moments, "remembered": remembered}
    rows = training[rng.integers(len(training), size=600 * STRIDE)]
    hidden_head(training, training, network).advance(state, rows, 0, int(rng.integers(1 << 62)))
    return state


@kernel
def training_batch(remembered: Array, training: Array, position: int, seed: int) -> Array:
    """The stride that ends at `position`, other recent stream rows, then as many reference rows."""
    picks = draw(seed, position, BATCH, 1 << 31)
    batch = np.empty((2 * BATCH, training.shape[1]), np.float32)
    for i in range(BATCH):
        age = i if i < STRIDE else STRIDE + picks[i] % (REMEMBERED - STRIDE)
        recent = np.uint64((position - age) % REMEMBERED)
        normal = np.uint64((picks[0] + i) % len(training))
        for j in range(training.shape[1]):
            batch[i, j] = remembered[recent, j]
        for j in range(training.shape[1]):
            batch[BATCH + i, j] = training[normal, j]
    return batch


@kernel
def _wave(phase: Any) -> Any:
    """Two parabolas that follow a sine of period 1 on [-1/2, 1/2], and cost far less."""
    return np.float32(16) * phase * (np.float32(0.5) - abs(phase))


@kernel
def _forward(weights: Array, rows: Array) -> tuple[Array, Array]:
    """Each unit's phase (rows, UNITS), and the scores."""
    phases, shifts, outputs = np.dot(rows, weights[:-2]), weights[-2], weights[-1]
    scores = np.empty(len(rows), np.float32)
    for i in range(len(rows)):
        score = np.float32(0)
        for u in range(len(shifts)):
            phase = phases[i, u] + shifts[u]
            phases[i, u] = phase = phase - np.floor(phase + np.float32(0.5))
            score += outputs[u] * _wave(phase)
        scores[i] = score
    return phases, scores


@kernel
def gradient(weights: Array, batch: Array) -> Array:
    """Of the mean logistic loss, with the first half of the batch labelled 1."""
    single = np.float32
    phases, scores = _forward(weights, batch)
    slopes, outputs = np.zeros_like(weights), weights[-1]
    of_shifts, of_outputs = slopes[-2], slopes[-1]
    for i in range(len(batch)):
        chance = single(1) / (single(1) + np.exp(-scores[i]))
        error = (chance - single(2 * i < len(batch))) / single(len(batch))
        for u in range(len(outputs)):
            of_outputs[u] += error * _wave(phases[i, u])
        for u in range(len(outputs)):
            phases[i, u] = error * outputs[u] * (single(8) - single(32) * abs(phases[i, u]))
        for u in range(len(outputs)):
            of_shifts[u] += phases[i, u]
    np.dot(batch.T, phases, slopes[:-2])
    return slopes


@kernel
def train(weights: Array, moments: Array, slopes: Array) -> None:
    """One step of Adam. Output weights decay, and directions are put back to their lengths."""
    single, width, units = np.float32, len(weights) - 2, weights.shape[1]
    steps, means, squares = slopes.reshape(-1), moments[0].reshape(-1), moments[1].reshape(-1)
    for i in range(len(steps)):
        means[i] = mean = means[i] + single(1 - BETA1) * (steps[i] - means[i])
        squares[i] = square = squares[i] + single(1 - BETA2) * (steps[i] * steps[i] - squares[i])
        steps[i] = mean / (np.sqrt(square) + single(EPSILON))
    lengths, turns = np.zeros(units, single), np.empty(units, single)
    for u in range(units):
        turns[u] = single(TURN / np.sqrt(width)) * LENGTHS[u]
    for j in range(width):
        for u in range(units):
            weights[j, u] = weight = weights[j, u] - turns[u] * slopes[j, u]
            lengths[u] += weight * weight
    for u in range(units):
        lengths[u] = LENGTHS[u] / np.sqrt(lengths[u] + single(1e-12))
        weights[-2, u] -= single(SHIFT) * slopes[-2, u]
        weights[-1, u] = single(1 - DECAY) * weights[-1, u] - single(GROW) * slopes[-1, u]
    for j in range(width):
        for u in range(units):
            weights[j, u] *= lengths[u]


@kernel
def _advance(
    weights: Array,
    moments: Array,
    remembered: Array,
    training: Array,
    testing: Array,
    rows: Array,
    position: int,
    seed: int,
) -> tuple[Array, Array]:
    scores = np.empty((len(rows), 1), np.float32)
    references = np.empty((strides_begun(position, len(rows)), 1, COMPARED), np.float32)
    done = begun = 0
    while done < len(rows):
        phase = (position + done) % STRIDE
        count, first = min(STRIDE - phase, len(rows) - done), position + done - phase
        if phase == 0:
            for i, score in enumerate(_forward(weights, compared_rows(testing, first, seed))[1]):
                references[begun, 0, i] = score
            begun += 1
        # The stride's whole place is scored even when it is partly filled, so that a row's
        # score never depends on how many rows came with it.
        stride = remembered[first % REMEMBERED : first % REMEMBERED + STRIDE]
        for i in range(count):
            for j in range(rows.shape[1]):
                stride[phase + i, j] = rows[done + i, j]
        outputs = _forward(weights, stride)[1]
        for i in range(count):
            scores[done + i, 0] = outputs[phase + i]
        done += count
        if phase + count == STRIDE:
            batch = training_batch(remembered, training, first + STRIDE - 1, seed)
            train(weights, moments, gradient(weights, batch))
    return scores, references
