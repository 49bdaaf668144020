"""What the paper's three neural methods share: scoring each stride, and calibration."""

from abc import ABC, abstractmethod
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from nncusum_stream.detection.lifecycle import cusum
from nncusum_stream.detection.lifecycle.thresholds import extrapolated_threshold
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.sampling import draw
from nncusum_stream.detection.numerics.threads import one_thread
from nncusum_stream.detection.paper.scaling import (
    ScaledMethod,
    ScaledReference,
    ScaledRows,
    Scaling,
)
from nncusum_stream.detection.paper.stacks import Objective, Stacks, Trainer
from nncusum_stream.detection.scorers.interface import FixedThreshold
from nncusum_stream.serde.trees import supplied

# By judgement, against the time that calibration takes.
_COPIES = 16
_SIMULATED_STRIDES = 2000
_YOUNG_STRIDES = 500

_DRIFT = 1 / 3
"""In spreads of eta, above its mean. Ours, chosen on the ten changes: with the paper's D, the
mean alone, S is a random walk and its ARL is far too short."""


@dataclass
class WindowedState:
    stacks: Stacks
    stride: Array  # its rows so far


@dataclass(frozen=True)
class WindowedNetwork(ABC):
    name: ClassVar[str]

    testing: Array  # the half of the reference that is never trained on
    warm: Stacks  # after the burn-in
    drift: float
    threshold: float
    inputs: Scaling = supplied()
    options: Any = supplied()

    @staticmethod
    @abstractmethod
    def objective(options: Any) -> Objective: ...

    @classmethod
    def fit(cls, reference: ScaledReference) -> Self:
        """Burn in, then set the drift and the threshold from long simulated normal runs."""
        task, rng, scaling, testing = reference
        options, objective = task.options, cls.objective(task.options)
        trainer = Trainer(options, objective)
        burn_in = max(options.burn_in, options.window) // options.stride + 1
        strides = range(burn_in + _SIMULATED_STRIDES)
        warm = trainer.untrained(testing.shape[1], rng)
        with one_thread():
            _simulate(trainer, warm, reference, strides[:burn_in], len(strides))
            copies = warm.copies(_COPIES)
            etas = _simulate(trainer, copies, reference, strides[burn_in:], len(strides))
        if objective.cumulative:
            drift = cusum_drift(etas)
            runs = np.array([cusum.path(eta) for eta in etas - drift])
        else:
            drift = np.median(etas)
            runs = etas - drift
        # A network may grow noisier or quieter with age, and each recovery makes it young again.
        threshold = max(
            extrapolated_threshold(task.arl, part, part.size * options.stride)
            for part in (runs, runs[:, :_YOUNG_STRIDES])
        )
        return cls(testing, warm, float(drift), threshold, scaling, options)

    @property
    def statistics(self) -> list[FixedThreshold]:
        return [FixedThreshold(self.threshold, self.objective(self.options).cumulative)]

    @cached_property
    def trainer(self) -> Trainer:
        return Trainer(self.options, self.objective(self.options))

    def start(self) -> WindowedState:
        stride = np.zeros((self.options.stride, self.testing.shape[1]), np.float32)
        return WindowedState(deepcopy(self.warm), stride)

    def score(self, state: WindowedState, rows: ScaledRows) -> Array:
        """Eta less the drift at the end of each stride, and 0 in between."""
        increments = np.zeros((len(rows.values), 1))
        for i, row in enumerate(rows.values):
            position = rows.position + i
            state.stride[position % len(state.stride)] = row
            if (position + 1) % len(state.stride) == 0:
                stride = np.stack([state.stride, self._reference_stride(position, rows.seed)])
                with one_thread():
                    increments[i] = self.trainer.step(state.stacks, stride[None])[0] - self.drift
        return increments

    def _reference_stride(self, position: int, seed: int) -> Array:
        training, testing = self.inputs.training, self.testing
        picks = draw(seed, position, self.options.stride, 1 << 31)
        to_train, to_test = np.split(picks, [self.options.divide(len(picks))[0]])
        return np.vstack([training[to_train % len(training)], testing[to_test % len(testing)]])


class WindowedMethod(ScaledMethod):
    FITTING = 1


def cusum_drift(etas: Array) -> float:
    """Our D, from eta on normal rows."""
    return float(max(etas.mean(), 0) + _DRIFT * etas.std())


def _simulate(
    trainer: Trainer, stacks: Stacks, reference: ScaledReference, strides: range, total: int
) -> Array:
    """Eta (copies, strides) on normal rows.

    A real stream differs from the pool by the pool's sampling error. Here the pool plays the
    stream, and each copy's reference is a bootstrap sample, which differs from it by as much.
    """
    task, rng, scaling, testing = reference
    training, copies, length = scaling.training, len(stacks.train), task.options.stride
    to_train, _ = task.options.divide(length)
    samples, etas = rng.integers(len(training), size=(2, copies, len(training))), []
    for done in strides:
        parts = np.split(rng.integers(len(training), size=(copies, 2, length)), [to_train], 2)
        for part, sample in zip(parts, samples, strict=True):
            part[:, 1] = np.take_along_axis(sample, part[:, 1], 1)
        stride = np.concatenate([training[parts[0]], testing[parts[1]]], 2)
        # A real stream is all new rows, which lets the network learn the reference by heart.
        unseen = rng.random((copies, to_train)) < 0.5
        stride[:, 0, :to_train][unseen] = testing[parts[0][:, 0][unseen]]
        etas.append(trainer.step(stacks, stride))
        task.progress(done / total)
    return np.array(etas, np.float64).T
