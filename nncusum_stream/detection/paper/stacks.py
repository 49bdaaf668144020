"""The paper's machinery: a network trained and tested on stacks over a sliding window.

Everything has a leading dimension of copies. A detector is one copy; calibration runs many at
once, because a stride is so little arithmetic that torch's overhead would otherwise dominate.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
import torch
from torch import Tensor
from torch.optim.adam import adam

from nncusum_stream.detection.numerics.arrays import Array, singles

_BETA1, _BETA2, _EPSILON = 0.9, 0.999, 1e-8  # Adam's own (Kingma and Ba, 2015)


@dataclass(frozen=True)
class WindowOptions:
    """The defaults are those of the paper's simulations."""

    window: int = 200  # w
    split: float = 0.5  # alpha, the part of the window that trains
    stride: int = 10  # s
    minibatch: int = 100
    train_every: int = 1  # k, in strides
    hidden: int = 64
    learning_rate: float = 1e-3
    burn_in: int = 5000  # normal rows trained on before detection

    def __post_init__(self) -> None:
        least = {"stride": 2, "window": self.stride, "minibatch": 2, "train_every": 1}
        for name, bound in {**least, "hidden": 1, "burn_in": 0}.items():
            if not isinstance(value := getattr(self, name), int) or value < bound:
                raise ValueError(f"{name} is {value!r}; it must be a whole number from {bound} up")
        if self.stride > 1000:
            raise ValueError(f"stride is {self.stride}; it must be at most 1000")
        if not 0 < self.split < 1:
            raise ValueError(f"split is {self.split}; it must lie between 0 and 1")
        if not self.learning_rate > 0:
            raise ValueError(f"learning_rate is {self.learning_rate}; it must be positive")

    def divide(self, rows: int) -> tuple[int, int]:
        """How many of `rows` train, and how many test."""
        training = min(max(round(self.split * rows), 1), rows - 1)
        return training, rows - training


class Objective(Protocol):
    """What sets NN-CUSUM's losses and the neural baselines apart.

    Outputs are (networks, copies, 2, rows): the stream's rows, then the reference's.
    """

    networks: int
    cumulative: bool
    from_scratch: bool
    """Whether each window trains anew from theta_0, with plain gradient descent."""

    def loss(self, outputs: Tensor) -> Tensor:
        """Summed over networks and copies, averaged over rows."""

    def statistic(self, outputs: Tensor) -> Tensor:
        """One value per copy."""


@dataclass
class Stacks:
    weights: Array  # (networks, copies, parameters)
    origin: Array | None  # theta_0, for an objective that trains from scratch
    moments: Array | None  # Adam's two, for any other
    train: Array  # (copies, 2, rows, features): the stream's rows, then the reference's
    test: Array
    strides: int = 0
    steps: int = 0  # Adam's

    def copies(self, count: int) -> Self:
        return type(self)(
            self.weights.repeat(count, 1),
            None if self.origin is None else self.origin.repeat(count, 1),
            None if self.moments is None else self.moments.repeat(count, 2),
            self.train.repeat(count, 0),
            self.test.repeat(count, 0),
            self.strides,
            self.steps,
        )


class Trainer:
    def __init__(self, options: WindowOptions, objective: Objective) -> None:
        self._options, self._objective = options, objective

    def untrained(self, width: int, rng: np.random.Generator) -> Stacks:
        """torch's usual initial weights: uniform within one over the root of a layer's inputs."""
        options, hidden = self._options, self._options.hidden
        inputs = np.repeat([width, hidden], [(width + 1) * hidden, hidden + 1])
        shape = self._objective.networks, 1, len(inputs)
        weights = singles(rng.uniform(-1, 1, shape) / np.sqrt(inputs))
        sizes = map(max, options.divide(options.window), options.divide(options.stride))
        train, test = (np.zeros((1, 2, size, width), np.float32) for size in sizes)
        if self._objective.from_scratch:
            return Stacks(weights, weights.copy(), None, train, test)
        return Stacks(weights, None, np.zeros((2, *shape), np.float32), train, test)

    def step(self, stacks: Stacks, stride: Array) -> Array:
        """Stack a stride (copies, 2, rows, features), train, and return eta for each copy."""
        options = self._options
        parts = np.split(stride, [options.divide(options.stride)[0]], 2)
        for stack, new in zip((stacks.train, stacks.test), parts, strict=True):
            count = new.shape[2]
            stack[:, :, (stacks.strides * count + np.arange(count)) % stack.shape[2]] = new
        if stacks.strides % options.train_every == 0:
            self._train(stacks)
        stacks.strides += 1
        with torch.no_grad():
            test = torch.from_numpy(stacks.test)
            outputs = self._outputs(self._layers(torch.from_numpy(stacks.weights)), test)
            if stacks.origin is not None:  # g = (phi(x, theta) - phi(x, theta_0)) / gamma
                origin = self._layers(torch.from_numpy(stacks.origin))
                outputs = (outputs - self._outputs(origin, test)) / options.learning_rate
            return self._objective.statistic(outputs).numpy()

    def _train(self, stacks: Stacks) -> None:
        """One pass over the training stack."""
        options, weights = self._options, torch.from_numpy(stacks.weights)
        if stacks.origin is not None:
            stacks.weights[:] = stacks.origin
        for batch in torch.split(torch.from_numpy(stacks.train), options.minibatch // 2, 2):
            layers = [layer.requires_grad_() for layer in self._layers(weights)]
            with torch.enable_grad():
                loss = self._objective.loss(self._outputs(layers, batch))
                parts = torch.autograd.grad(loss, layers)
            gradient = torch.cat([part.flatten(2) for part in parts], 2)
            if stacks.moments is None:
                weights -= options.learning_rate * gradient
                continue
            mean, square = map(torch.from_numpy, stacks.moments)
            steps = torch.tensor(float(stacks.steps))
            adam(
                *([weights], [gradient], [mean], [square], [], [steps]),
                fused=True,
                amsgrad=False,
                beta1=_BETA1,
                beta2=_BETA2,
                lr=options.learning_rate,
                weight_decay=0,
                eps=_EPSILON,
                maximize=False,
            )
            stacks.steps += 1

    def _layers(self, weights: Tensor) -> list[Tensor]:
        """Views of flat weights (networks, copies, parameters), one per layer and bias."""
        hidden = self._options.hidden
        first, bias, last, offset = torch.split(
            weights, [weights.shape[2] - 2 * hidden - 1, hidden, hidden, 1], 2
        )
        return [
            first.view(*first.shape[:2], -1, hidden),
            bias[:, :, None],
            last[..., None],
            offset[..., None],
        ]

    @staticmethod
    def _outputs(layers: list[Tensor], stack: Tensor) -> Tensor:
        first, bias, last, offset = layers
        outputs = torch.relu(stack.flatten(1, 2) @ first + bias) @ last + offset
        return outputs.view(*outputs.shape[:2], 2, -1)
