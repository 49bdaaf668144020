"""The network in torch: the definition of ours, and the path for a user's own."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from nncusum_stream.detection.learners import periodic
from nncusum_stream.detection.learners.periodic import OUTPUTS, PHASES, NetworkState
from nncusum_stream.detection.learners.strides import (
    COMPARED,
    STRIDE,
    Outputs,
    circular,
    compared_rows,
)
from nncusum_stream.detection.numerics.arrays import Array, singles
from nncusum_stream.detection.numerics.threads import one_thread

# AdamW's, for a user's network. By judgement: near those that were chosen for ours.
_LEARNING_RATE, _DECAY = 0.02, 0.005


class PeriodicNetwork(nn.Module):
    """The default network. `waves` computes it faster."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(width + 2, periodic.UNITS))

    def forward(self, rows: Tensor) -> Tensor:
        phases = rows @ self.weights[:PHASES] + self.weights[PHASES]
        phases = phases - torch.floor(phases + 0.5)
        return 16 * phases * (0.5 - phases.abs()) @ self.weights[OUTPUTS]

    @staticmethod
    def descend(weights: Tensor, steps: Tensor) -> None:
        weights, steps = weights.view(-1, periodic.UNITS), steps.view(-1, periodic.UNITS)
        directions, lengths = weights[:PHASES], torch.from_numpy(periodic.LENGTHS)
        directions -= periodic.DIRECTION_STEP / len(directions) ** 0.5 * lengths * steps[:PHASES]
        directions *= lengths / directions.norm(dim=0)
        weights[PHASES] -= periodic.PHASE_STEP * steps[PHASES]
        weights[OUTPUTS] *= 1 - periodic.OUTPUT_DECAY
        weights[OUTPUTS] -= periodic.OUTPUT_STEP * steps[OUTPUTS]


def _build(network: Any, width: int, seed: int) -> nn.Module:
    """A private copy that scores each row by itself: no dropout, no batch statistics."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        made = (
            network if isinstance(network, nn.Module) or not callable(network) else network(width)
        )
        if not isinstance(made, nn.Module):
            raise ValueError("network must be a torch.nn.Module, or a function that returns one")
        module = copy.deepcopy(made).float().cpu().eval()
        try:
            shape = tuple(module(torch.zeros(STRIDE, width)).shape)
        except RuntimeError as error:
            raise ValueError(f"the network fails on {width} watched features: {error}") from error
    if shape not in ((STRIDE,), (STRIDE, 1)):
        raise ValueError(f"the network must give one score per row; {STRIDE} rows gave {shape}")
    if not any(parameter.requires_grad for parameter in module.parameters()):
        raise ValueError("the network has no parameter to train")
    return module


def initial_weights(network: Any, width: int, seed: int) -> Array:
    trained = (p for p in _build(network, width, seed).parameters() if p.requires_grad)
    return singles(parameters_to_vector(trained).detach())


class TorchLearner:
    """Runs a module on the flat weights in a detector's state."""

    def __init__(self, training: Array, testing: Array, network: Any) -> None:
        self._training, self._testing = training, circular(testing)
        self._module = _build(network, training.shape[1], 0)
        self._shapes = {n: p.shape for n, p in self._module.named_parameters() if p.requires_grad}

    def advance(self, state: NetworkState, rows: Array, position: int, seed: int) -> Outputs:
        weights, remembered = torch.from_numpy(state.weights).view(-1), state.remembered
        stream, reference, done = np.empty((len(rows), 1), np.float32), [], 0
        with one_thread(), torch.no_grad():
            while done < len(rows):
                phase = (position + done) % STRIDE
                first = position + done - phase
                count = min(STRIDE - phase, len(rows) - done)
                if phase == 0:
                    compared = compared_rows(self._testing, first, seed)
                    reference.append(self._evaluate(weights, compared).numpy())
                stride = remembered[first % len(remembered) :][:STRIDE]
                stride[phase : phase + count] = rows[done : done + count]
                outputs = self._evaluate(weights, stride)
                stream[done : done + count, 0] = outputs[phase : phase + count]
                done += count
                if phase + count == STRIDE:
                    last = first + STRIDE - 1
                    batch = periodic.training_batch(remembered, self._training, last, seed)
                    self._train(weights, state.moments, self.gradient(weights, batch))
        return Outputs(stream, singles(reference).reshape(-1, 1, COMPARED))

    def gradient(self, weights: Tensor, batch: Array) -> Tensor:
        with torch.enable_grad():
            weights = weights.detach().requires_grad_()
            labels = (torch.arange(len(batch)) < len(batch) // 2).float()
            scores = self._evaluate(weights, batch)
            loss = nn.functional.binary_cross_entropy_with_logits(scores, labels)
            return torch.autograd.grad(loss, weights)[0].nan_to_num(0, 0, 0)

    def _evaluate(self, weights: Tensor, rows: Array) -> Tensor:
        parts = torch.split(weights, [shape.numel() for shape in self._shapes.values()])
        named = {n: p.view(s) for (n, s), p in zip(self._shapes.items(), parts, strict=True)}
        scores: Tensor = torch.func.functional_call(self._module, named, torch.from_numpy(rows))
        return scores.reshape(-1).nan_to_num(0, 0, 0)

    def _train(self, weights: Tensor, moments: Array, gradient: Tensor) -> None:
        mean, square = torch.from_numpy(moments).view(2, -1)
        mean.lerp_(gradient, 1 - periodic.BETA1)
        square.lerp_(gradient**2, 1 - periodic.BETA2)
        steps = mean / (square.sqrt() + periodic.EPSILON)
        if isinstance(self._module, PeriodicNetwork):
            PeriodicNetwork.descend(weights, steps)
        else:
            weights.mul_(1 - _DECAY).sub_(steps, alpha=_LEARNING_RATE)
