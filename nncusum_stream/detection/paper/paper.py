"""`paper` is NN-CUSUM as published.

Gong, Lee, Cheng and Xie, "Neural network-based CUSUM for online change-point detection". Part of
each stride trains a network to tell the stream from the reference. The rest tests it, and the
increment eta is the mean output on the stream's testing stack less that on the reference's.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> small = {"hidden": 8, "window": 40, "burn_in": 500, "learning_rate": 0.01}
>>> profile = calibrate(rng.normal(size=(1000, 3)), method="paper", **small)
>>> profile.detector().update(rng.normal(size=(300, 3)) + 2)[0].triggered_by
'paper'
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from nncusum_stream.detection.paper.stacks import Objective, WindowOptions
from nncusum_stream.detection.paper.windowed import WindowedMethod, WindowedNetwork

_LABELS = torch.tensor([[1.0], [-1.0]])  # the stream, the reference
_LOSSES: dict[str, Callable[[Tensor], Tensor]] = {
    "logistic": lambda margins: softplus(-margins),
    "squared": lambda margins: (margins - 1) ** 2 / 2,
    "mmd": lambda margins: -margins,
}


@dataclass(frozen=True)
class PaperOptions(WindowOptions):
    loss: str = "logistic"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.loss not in _LOSSES:
            raise ValueError(f"unknown loss {self.loss!r}: choose from {', '.join(_LOSSES)}")


class Classifier:
    networks = 1

    def __init__(self, loss: str, cumulative: bool = True) -> None:
        self._loss = _LOSSES[loss]
        self.cumulative = cumulative
        self.from_scratch = loss == "mmd"  # it has no minimum, so endless training would diverge

    def loss(self, outputs: Tensor) -> Tensor:
        losses: Tensor = self._loss(outputs * _LABELS)
        return losses.mean(3).sum()

    def statistic(self, outputs: Tensor) -> Tensor:
        stream, reference = outputs[0].mean(2).unbind(1)
        return stream - reference


class Paper(WindowedNetwork):
    name = "paper"

    @staticmethod
    def objective(options: PaperOptions) -> Objective:
        return Classifier(options.loss)


class PaperMethod(WindowedMethod):
    name = Paper.name
    SCORERS = (Paper,)
    OPTIONS = PaperOptions
