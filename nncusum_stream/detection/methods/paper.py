"""NN-CUSUM as published.

Gong, Lee, Cheng and Xie, "Neural network-based CUSUM for online change-point detection". Part of
each stride trains a network to tell the stream from the reference. The rest tests it, and the
increment eta is the mean output on the stream's testing stack less that on the reference's.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from nncusum_stream.detection.codec import Tree
from nncusum_stream.detection.methods.interface import Model, Task
from nncusum_stream.detection.methods.windowed import Windowed, WindowOptions, fit_windowed

_LABELS = torch.tensor([[1.0], [-1.0]])  # the stream, the reference
_LOSSES: dict[str, Callable[[Tensor], Tensor]] = {
    "logistic": lambda margins: softplus(-margins),
    "squared": lambda margins: (margins - 1) ** 2 / 2,
    "mmd": lambda margins: -margins,
}


@dataclass(frozen=True)
class Options(WindowOptions):
    loss: str = "logistic"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.loss not in _LOSSES:
            raise ValueError(f"unknown loss {self.loss!r}: choose from {', '.join(_LOSSES)}")


class Classifier:
    networks = 1

    def __init__(self, loss: str, accumulates: bool = True) -> None:
        self._loss = _LOSSES[loss]
        self.accumulates = accumulates
        self.from_scratch = loss == "mmd"  # it has no minimum, so endless training would diverge

    def loss(self, outputs: Tensor) -> Tensor:
        losses: Tensor = self._loss(outputs * _LABELS)
        return losses.mean(3).sum()

    def statistic(self, outputs: Tensor) -> Tensor:
        stream, reference = outputs[0].mean(2).unbind(1)
        return stream - reference


def fit(task: Task, options: Options) -> Tree:
    return fit_windowed(task, options, Classifier(options.loss))


def load(fitted: Tree, options: Options) -> Model:
    return Windowed(fitted, options, Classifier(options.loss))
