"""The default network: one hidden layer of periodic units, trained by Adam on the logistic loss.

Its units are waves along learned directions of fixed length. Under weight decay an ordinary layer
shrinks to nothing on normal data and is slow to wake; these stay ready, and a wave holds
dependence of every order. `torch_network.Waves` defines the network in torch. The kernels here do
the same arithmetic without torch's cost per call, and a test holds them to it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nncusum_stream.detection.learners.strides import (
    COMPARED,
    STRIDE,
    Outputs,
    circular,
    compared_rows,
    strides_begun,
)
from nncusum_stream.detection.numerics.arrays import Array, kernel, singles
from nncusum_stream.detection.numerics.sampling import draw
from nncusum_stream.detection.numerics.simd import (
    LANES,
    floor,
    load,
    multiply,
    store,
    total,
    zeros,
)

# All chosen on the ten changes and HIGGS.
UNITS = LANES  # 16
LENGTHS = singles(np.geomspace(0.14, 0.36, UNITS))  # in waves per standard deviation
REMEMBERED = 160  # stream rows that training draws from
BATCH = 40  # stream rows per step, beside as many reference rows
DIRECTION_STEP = 0.25  # as a part of its length
PHASE_STEP = 0.016
OUTPUT_STEP = 0.03
OUTPUT_DECAY = 0.03
BETA1, BETA2 = 0.5, 0.99

EPSILON = 1e-8  # Adam's own (Kingma and Ba, 2015)

PHASES, OUTPUTS = -2, -1
"""The last rows of the weights (inputs + 2, UNITS). Those before them are the directions."""


@dataclass
class NetworkState:
    weights: Array
    moments: Array  # Adam's two, each shaped as the weights
    remembered: Array  # the latest stream rows, by position modulo REMEMBERED


def initial_weights(width: int, rng: np.random.Generator) -> Array:
    directions = rng.normal(size=(width, UNITS)) * LENGTHS / np.sqrt(width)
    return singles(np.vstack([directions, rng.random(UNITS), np.zeros(UNITS)]))


class PeriodicNetworkLearner:
    def __init__(self, training: Array, testing: Array) -> None:
        self._pools = training, circular(testing)

    def advance(self, state: NetworkState, rows: Array, position: int, seed: int) -> Outputs:
        arrays = state.weights, state.moments, state.remembered
        return Outputs(*_advance(*arrays, *self._pools, rows, position, seed))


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
def _wave_slope(phase: Any) -> Any:
    return np.float32(8) - np.float32(32) * abs(phase)


@kernel
def _forward(weights: Array, rows: Array) -> tuple[Array, Array]:
    """Each unit's phase (rows, UNITS), and the network's outputs."""
    phases = np.empty((len(rows), UNITS), np.float32)
    multiply(rows, weights, phases)
    shifts = load(weights, len(weights) + PHASES)
    output_weights = load(weights, len(weights) + OUTPUTS)
    outputs = np.empty(len(rows), np.float32)
    for i in range(len(rows)):
        phase = load(phases, i) + shifts
        phase = phase - floor(phase + np.float32(0.5))
        store(phases, i, phase)
        outputs[i] = total(output_weights * _wave(phase))
    return phases, outputs


@kernel
def gradient(weights: Array, batch: Array) -> Array:
    """Of the mean logistic loss, with the first half of the batch labelled 1."""
    single = np.float32
    phases, outputs = _forward(weights, batch)
    output_weights = load(weights, len(weights) + OUTPUTS)
    of_shifts = of_outputs = zeros()
    for i in range(len(batch)):
        chance = single(1) / (single(1) + np.exp(-outputs[i]))
        label = single(2 * i < len(batch))
        error, phase = (chance - label) / single(len(batch)), load(phases, i)
        of_outputs = of_outputs + error * _wave(phase)
        of_phases = error * output_weights * _wave_slope(phase)
        of_shifts = of_shifts + of_phases
        store(phases, i, of_phases)  # each phase gives way to the loss's slope in it
    slopes = np.empty_like(weights)
    multiply(batch.T, phases, slopes)
    store(slopes, len(slopes) + PHASES, of_shifts)
    store(slopes, len(slopes) + OUTPUTS, of_outputs)
    return slopes


@kernel
def _descend(weights: Array, moments: Array, slopes: Array) -> None:
    """One step of Adam. Output weights decay, and directions are put back to their lengths."""
    single, width, units = np.float32, len(weights) - 2, weights.shape[1]
    steps = slopes.reshape(-1)  # each slope gives way to Adam's step
    means, squares = moments[0].reshape(-1), moments[1].reshape(-1)
    for i in range(len(steps)):
        means[i] = mean = means[i] + single(1 - BETA1) * (steps[i] - means[i])
        squares[i] = square = squares[i] + single(1 - BETA2) * (steps[i] * steps[i] - squares[i])
        steps[i] = mean / (np.sqrt(square) + single(EPSILON))

    turns, stretch = np.empty(units, single), np.zeros(units, single)
    for u in range(units):
        turns[u] = single(DIRECTION_STEP / np.sqrt(width)) * LENGTHS[u]
    for j in range(width):
        for u in range(units):
            weights[j, u] = weight = weights[j, u] - turns[u] * slopes[j, u]
            stretch[u] += weight * weight
    for u in range(units):
        stretch[u] = LENGTHS[u] / np.sqrt(stretch[u] + single(1e-12))
        weights[PHASES, u] -= single(PHASE_STEP) * slopes[PHASES, u]
        decayed = single(1 - OUTPUT_DECAY) * weights[OUTPUTS, u]
        weights[OUTPUTS, u] = decayed - single(OUTPUT_STEP) * slopes[OUTPUTS, u]
    for j in range(width):
        for u in range(units):
            weights[j, u] *= stretch[u]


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
    stream = np.empty((len(rows), 1), np.float32)
    reference = np.empty((strides_begun(position, len(rows)), 1, COMPARED), np.float32)
    done = begun = 0
    while done < len(rows):
        phase = (position + done) % STRIDE
        first = position + done - phase
        count = min(STRIDE - phase, len(rows) - done)
        if phase == 0:
            for i, output in enumerate(_forward(weights, compared_rows(testing, first, seed))[1]):
                reference[begun, 0, i] = output
            begun += 1
        # The stride's whole place is scored even when it is partly filled, so that a row's
        # output never depends on how many rows came with it.
        stride = remembered[first % REMEMBERED : first % REMEMBERED + STRIDE]
        for i in range(count):
            for j in range(rows.shape[1]):
                stride[phase + i, j] = rows[done + i, j]
        outputs = _forward(weights, stride)[1]
        for i in range(count):
            stream[done + i, 0] = outputs[phase + i]
        done += count
        if phase + count == STRIDE:
            batch = training_batch(remembered, training, first + STRIDE - 1, seed)
            _descend(weights, moments, gradient(weights, batch))
    return stream, reference
