"""The paper's neural methods train and test a network of one hidden layer over a sliding window.

Rows arrive in strides. Part of each stride joins the training stack and the rest joins the testing
stack, each beside as many reference rows. The network's statistic on the testing stack is eta.

Every array has an axis of independent copies. A detector is one copy. Calibration runs many at
once, because a stride is so little arithmetic that torch's overhead would otherwise dominate.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
import torch
from torch import Tensor
from torch.optim.adam import adam

from nncusum_stream.detection.numerics.arrays import Array, as_float32

_BETA1, _BETA2, _EPSILON = 0.9, 0.999, 1e-8  # Adam's defaults (Kingma and Ba, 2015)
_MAX_STRIDE = 1000  # a round number below `sampling.DRAWS_PER_POSITION`: each row needs a draw


@dataclass(frozen=True)
class WindowOptions:
    """The neural methods take these options. The defaults follow the paper's simulations."""

    window: int = 200  # w, in rows
    split: float = 0.5  # alpha, the share of the window that trains
    stride: int = 10  # s, in rows
    minibatch: int = 100
    train_every: int = 1  # k, in strides
    hidden: int = 64  # units
    learning_rate: float = 1e-3
    burn_in: int = 5000  # normal rows trained on before detection

    def __post_init__(self) -> None:
        minima = {"stride": 2, "window": self.stride, "minibatch": 2, "train_every": 1}
        for name, bound in {**minima, "hidden": 1, "burn_in": 0}.items():
            value = getattr(self, name)
            if not isinstance(value, int) or value < bound:
                raise ValueError(f"{name} is {value!r}; it must be a whole number from {bound} up")
        if self.stride > _MAX_STRIDE:
            raise ValueError(f"stride is {self.stride}; it must be at most {_MAX_STRIDE}")
        if not 0 < self.split < 1:
            raise ValueError(f"split is {self.split}; it must lie between 0 and 1")
        if not self.learning_rate > 0:
            raise ValueError(f"learning_rate is {self.learning_rate}; it must be positive")

    def split_sizes(self, rows: int) -> tuple[int, int]:
        """Return how many of `rows` are for training and for testing. Each gets at least one."""
        training = min(max(round(self.split * rows), 1), rows - 1)
        return training, rows - training


class Objective(Protocol):
    """An Objective gives a neural method its training loss and its statistic.

    `outputs` are (networks, copies, 2, rows). The axis of 2 is the stream, then the reference.
    """

    networks: int
    cumulative: bool  # whether a CUSUM sums the statistic
    from_scratch: bool  # whether each window trains anew from theta_0, by plain gradient descent

    def loss(self, outputs: Tensor) -> Tensor:
        """Return the loss, averaged over rows and summed over networks and copies."""

    def statistic(self, outputs: Tensor) -> Tensor:
        """Return eta for each copy."""


@dataclass
class TrainerState:
    """A TrainerState holds the networks' weights, the optimiser's state and the two stacks."""

    weights: Array  # (networks, copies, parameters)
    initial_weights: Array | None  # theta_0, for an objective that trains from scratch
    moments: Array | None  # (2, networks, copies, parameters): Adam's, for any other objective
    train: Array  # (copies, 2, rows, features): a ring of stream rows, and one of reference rows
    test: Array  # likewise
    strides: int = 0
    adam_steps: int = 0

    def repeated(self, count: int) -> Self:
        """Return a new state in which each copy is repeated `count` times."""
        return type(self)(
            self.weights.repeat(count, 1),
            None if self.initial_weights is None else self.initial_weights.repeat(count, 1),
            None if self.moments is None else self.moments.repeat(count, 2),
            self.train.repeat(count, 0),
            self.test.repeat(count, 0),
            self.strides,
            self.adam_steps,
        )


class Trainer:
    """A Trainer advances a `TrainerState` by one stride at a time."""

    def __init__(self, options: WindowOptions, objective: Objective) -> None:
        self._options = options
        self._objective = objective

    def initial_state(self, width: int, rng: np.random.Generator) -> TrainerState:
        """Return one copy with torch's usual initial weights, uniform within 1 / sqrt(fan-in)."""
        options = self._options
        hidden = options.hidden
        fan_in = np.repeat([width, hidden], [(width + 1) * hidden, hidden + 1])
        shape = self._objective.networks, 1, len(fan_in)
        weights = as_float32(rng.uniform(-1, 1, shape) / np.sqrt(fan_in))
        sizes = map(max, options.split_sizes(options.window), options.split_sizes(options.stride))
        train, test = (np.zeros((1, 2, size, width), np.float32) for size in sizes)
        if self._objective.from_scratch:
            return TrainerState(weights, weights.copy(), None, train, test)
        return TrainerState(weights, None, np.zeros((2, *shape), np.float32), train, test)

    def step(self, stacks: TrainerState, stride: Array) -> Array:
        """Add a stride (copies, 2, rows, features) to the stacks, train, and return each eta."""
        options = self._options
        parts = np.split(stride, [options.split_sizes(options.stride)[0]], 2)
        for stack, new in zip((stacks.train, stacks.test), parts, strict=True):
            count = new.shape[2]
            stack[:, :, (stacks.strides * count + np.arange(count)) % stack.shape[2]] = new
        if stacks.strides % options.train_every == 0:
            self._train(stacks)
        stacks.strides += 1
        with torch.no_grad():
            test = torch.from_numpy(stacks.test)
            outputs = self._outputs(self._layers(torch.from_numpy(stacks.weights)), test)
            if stacks.initial_weights is not None:
                # The paper's g = (phi(x, theta) - phi(x, theta_0)) / gamma.
                initial = self._layers(torch.from_numpy(stacks.initial_weights))
                outputs = (outputs - self._outputs(initial, test)) / options.learning_rate
            return self._objective.statistic(outputs).numpy()

    def _train(self, stacks: TrainerState) -> None:
        """Make one pass over the training stack, updating the weights in place."""
        options = self._options
        weights = torch.from_numpy(stacks.weights)
        if stacks.initial_weights is not None:
            stacks.weights[:] = stacks.initial_weights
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
            steps = torch.tensor(float(stacks.adam_steps))
            adam(
                params=[weights],
                grads=[gradient],
                exp_avgs=[mean],
                exp_avg_sqs=[square],
                max_exp_avg_sqs=[],
                state_steps=[steps],
                fused=True,
                amsgrad=False,
                beta1=_BETA1,
                beta2=_BETA2,
                lr=options.learning_rate,
                weight_decay=0,
                eps=_EPSILON,
                maximize=False,
            )
            stacks.adam_steps += 1

    def _layers(self, weights: Tensor) -> list[Tensor]:
        """Split flat weights (networks, copies, parameters) into each layer's matrix and bias."""
        hidden = self._options.hidden
        sizes = [weights.shape[2] - 2 * hidden - 1, hidden, hidden, 1]
        hidden_weights, hidden_bias, output_weights, output_bias = torch.split(weights, sizes, 2)
        return [
            hidden_weights.view(*weights.shape[:2], -1, hidden),
            hidden_bias[:, :, None],
            output_weights[..., None],
            output_bias[..., None],
        ]

    @staticmethod
    def _outputs(layers: list[Tensor], stack: Tensor) -> Tensor:
        """Return the outputs (networks, copies, 2, rows) on a stack (copies, 2, rows, features)."""
        hidden_weights, hidden_bias, output_weights, output_bias = layers
        activations = torch.relu(stack.flatten(1, 2) @ hidden_weights + hidden_bias)
        outputs = activations @ output_weights + output_bias
        return outputs.view(*outputs.shape[:2], 2, -1)
