"""`paper` is NN-CUSUM as published.

See Gong, Lee, Cheng and Xie, "Neural network-based CUSUM for online change-point detection".

Part of each stride of rows trains a network to tell the stream from the reference, and the rest
tests it. The CUSUM's increment, eta, is the network's mean output on the stream's recent testing
rows minus that on the reference's.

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


class ClassifierObjective:
    """This `Objective` trains one network to tell the stream's rows from the reference's."""

    networks = 1

    def __init__(self, loss: str, cumulative: bool = True) -> None:
        self._loss = _LOSSES[loss]
        self.cumulative = cumulative
        # The MMD loss has no minimum, so continued training would diverge.
        self.from_scratch = loss == "mmd"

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
        return ClassifierObjective(options.loss)


class PaperMethod(WindowedMethod):
    name = Paper.name
    SCORERS = (Paper,)
    OPTIONS = PaperOptions
