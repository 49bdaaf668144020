"""The paper's machinery: a network trained and tested on stacks over a sliding window.

Everything has a leading dimension of copies. A detector is one copy; calibration runs many at
once, because a stride is so little arithmetic that torch's overhead would otherwise dominate.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.optim.adam import adam

from nncusum_stream.detection import cusum
from nncusum_stream.detection.arrays import Array, State, derive_seed, draw, singles
from nncusum_stream.detection.codec import Tree
from nncusum_stream.detection.methods.interface import Task
from nncusum_stream.detection.methods.plain import fit_plain, prepare
from nncusum_stream.detection.methods.threads import one_thread
from nncusum_stream.detection.threshold import threshold_for

_COPIES = 16
_SIMULATED_STRIDES = 2000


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
    accumulates: bool
    from_scratch: bool
    """Whether each window trains anew from theta_0, with plain gradient descent."""

    def loss(self, outputs: Tensor) -> Tensor:
        """Summed over networks and copies, averaged over rows."""

    def statistic(self, outputs: Tensor) -> Tensor:
        """One value per copy."""


class Windowed:
    def __init__(self, fitted: Tree, options: WindowOptions, objective: Objective) -> None:
        self._fitted, self._options, self._objective = fitted, options, objective
        self.thresholds = np.array([fitted["threshold"]])
        self.carry = np.array([int(objective.accumulates)])

    def start(self) -> State:
        state = {name: array.copy() for name, array in self._fitted["warm"].items()}
        width = self._fitted["training"].shape[1]
        return {**state, "stride": np.zeros((self._options.stride, width), np.float32)}

    def score(self, state: State, rows: Array, position: int, seed: int) -> Array:
        fitted, stride = self._fitted, self._options.stride
        training, _ = self._options.divide(stride)
        increments = np.zeros((len(rows), 1))
        for i, row in enumerate(prepare(fitted, rows, position, seed)):
            state["stride"][(position + i) % stride] = row
            if (position + i + 1) % stride == 0:
                picks = draw(seed, position + i, stride, 1 << 31)
                reference = np.concatenate(
                    [
                        fitted["training"][picks[:training] % len(fitted["training"])],
                        fitted["testing"][picks[training:] % len(fitted["testing"])],
                    ]
                )
                with one_thread():
                    eta = self.step(state, np.stack([state["stride"], reference])[None])
                increments[i] = eta[0] - fitted["drift"]
        return increments

    def step(self, state: State, stride: Array) -> Array:
        """Stack a stride (copies, 2, rows, features), train, and return eta for each copy."""
        options, objective = self._options, self._objective
        training, _ = options.divide(options.stride)
        strides = int(state["counts"][0])
        state["counts"][0] += 1
        for name, new in ("train", stride[:, :, :training]), ("test", stride[:, :, training:]):
            count, stack = new.shape[2], state[name]
            stack[:, :, (strides * count + np.arange(count)) % stack.shape[2]] = new
        weights = torch.from_numpy(state["weights"])
        if strides % options.train_every == 0:
            self._train(state, weights)
        with torch.no_grad():
            test = torch.from_numpy(state["test"])
            outputs = self._outputs(self._layers(weights), test)
            if objective.from_scratch:  # g = (phi(x, theta) - phi(x, theta_0)) / gamma
                origin = self._layers(torch.from_numpy(state["origin"]))
                outputs = (outputs - self._outputs(origin, test)) / options.learning_rate
            return objective.statistic(outputs).numpy()

    def _train(self, state: State, weights: Tensor) -> None:
        """One pass over the training stack."""
        options, objective = self._options, self._objective
        if objective.from_scratch:
            state["weights"][:] = state["origin"]
        for batch in torch.split(torch.from_numpy(state["train"]), options.minibatch // 2, 2):
            layers = [layer.requires_grad_() for layer in self._layers(weights)]
            with torch.enable_grad():
                parts = torch.autograd.grad(objective.loss(self._outputs(layers, batch)), layers)
            gradient = torch.cat([part.flatten(2) for part in parts], 2)
            if objective.from_scratch:
                weights -= options.learning_rate * gradient
                continue
            mean, square = map(torch.from_numpy, state["moments"])
            steps = torch.tensor(float(state["counts"][1]))
            adam(
                *([weights], [gradient], [mean], [square], [], [steps]),
                fused=True,
                amsgrad=False,
                beta1=0.9,
                beta2=0.999,
                lr=options.learning_rate,
                weight_decay=0,
                eps=1e-8,
                maximize=False,
            )
            state["counts"][1] += 1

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


def fit_windowed(task: Task, options: WindowOptions, objective: Objective) -> Tree:
    """Burn in, then set the drift and the threshold from long simulated normal runs."""
    rng = np.random.default_rng(derive_seed(task.seed, 1))
    fitted: Tree = fit_plain(task, rng) | {"threshold": 1.0}
    training, testing = fitted["training"], fitted["testing"]
    model = Windowed(fitted, options, objective)
    learning, _ = options.divide(options.stride)
    burn_in = max(options.burn_in, options.window) // options.stride + 1
    total = burn_in + _SIMULATED_STRIDES

    def run(state: State, copies: int, strides: range) -> Array:
        """Eta (copies, strides) on normal rows.

        A real stream differs from the pool by the pool's sampling error. Here the pool plays the
        stream, and each copy's reference is a bootstrap sample, which differs from it by as much.
        """
        samples, etas = rng.integers(len(training), size=(2, copies, len(training))), []
        for done in strides:
            picks = rng.integers(len(training), size=(copies, 2, options.stride))
            parts = np.split(picks, [learning], 2)
            for part, sample in zip(parts, samples, strict=True):
                part[:, 1] = np.take_along_axis(sample, part[:, 1], 1)
            stride = np.concatenate([training[parts[0]], testing[parts[1]]], 2)
            # A real stream is all new rows, which lets the network learn the reference by heart.
            unseen = rng.random((copies, learning)) < 0.5
            stride[:, 0, :learning][unseen] = testing[parts[0][:, 0][unseen]]
            etas.append(model.step(state, stride))
            task.progress(done / total)
        return np.array(etas, np.float64).T

    warm = _untrained(options, objective, training.shape[1], rng)
    with one_thread():
        run(warm, 1, range(burn_in))
        etas = run(copies_of(warm, _COPIES), _COPIES, range(burn_in, total))
    # With the paper's D, the mean of eta, S is a random walk and its ARL is far too short.
    drift = max(etas.mean(), 0) + etas.std() / 3 if objective.accumulates else np.median(etas)
    runs = np.array([cusum.path(eta) if objective.accumulates else eta for eta in etas - drift])
    # A network may grow noisier or quieter with age, and each recovery makes it young again.
    threshold = max(
        threshold_for(task.arl, part, part.size * options.stride)
        for part in (runs, runs[:, : _SIMULATED_STRIDES // 4])
    )
    return {**fitted, "warm": warm, "drift": float(drift), "threshold": threshold}


def copies_of(state: State, count: int) -> State:
    axes = {"weights": 1, "origin": 1, "moments": 2, "train": 0, "test": 0}
    return {n: a.repeat(count, axes[n]) if n in axes else a.copy() for n, a in state.items()}


def _untrained(
    options: WindowOptions, objective: Objective, width: int, rng: np.random.Generator
) -> State:
    """torch's usual initial weights: uniform within one over the root of a layer's inputs."""
    inputs = np.repeat([width, options.hidden], [(width + 1) * options.hidden, options.hidden + 1])
    weights = singles(rng.uniform(-1, 1, (objective.networks, 1, len(inputs))) / np.sqrt(inputs))
    sizes = map(max, options.divide(options.window), options.divide(options.stride))
    train, test = (np.zeros((1, 2, size, width), np.float32) for size in sizes)
    state = {"weights": weights, "train": train, "test": test, "counts": np.zeros(2, np.int64)}
    if objective.from_scratch:
        return {**state, "origin": weights.copy()}
    return {**state, "moments": np.zeros((2, *weights.shape), np.float32)}
