"""`onnr` is online neural network regression: Hushchyn, Arzymatov and Derkach (2020).

One network learns the density ratio of the stream to the reference, and another its inverse.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> small = {"hidden": 8, "window": 40, "burn_in": 500, "learning_rate": 0.01}
>>> profile = calibrate(rng.normal(size=(1000, 3)), method="onnr", **small)
>>> profile.detector().update(rng.normal(size=(300, 3)) + 2)[0].triggered_by
'onnr'
"""

from dataclasses import dataclass

from torch import Tensor

from nncusum_stream.detection.paper.stacks import Objective, WindowOptions
from nncusum_stream.detection.paper.windowed import WindowedMethod, WindowedNetwork


@dataclass(frozen=True)
class OnnrOptions(WindowOptions):
    mixing: float = 0.1  # a

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.mixing < 1:
            raise ValueError(f"mixing is {self.mixing}; it must lie between 0 and 1")


class Ratios:
    networks, cumulative, from_scratch = 2, False, False

    def __init__(self, mixing: float) -> None:
        self._mixing = mixing

    def loss(self, outputs: Tensor) -> Tensor:
        above, below = _numerators(outputs), _numerators(outputs.flip(2))
        losses = (1 - self._mixing) * below**2 / 2 + self._mixing * above**2 / 2 - above
        return losses.mean(2).sum()

    def statistic(self, outputs: Tensor) -> Tensor:
        return (_numerators(outputs) - 1).mean(2).sum(0)


def _numerators(outputs: Tensor) -> Tensor:
    """The first network on the stream and the second on the reference: (2, copies, rows)."""
    return outputs.diagonal(dim1=0, dim2=2).permute(2, 0, 1)


class Onnr(WindowedNetwork):
    name = "onnr"

    @staticmethod
    def objective(options: OnnrOptions) -> Objective:
        return Ratios(options.mixing)


class OnnrMethod(WindowedMethod):
    name = Onnr.name
    SCORERS = (Onnr,)
    OPTIONS = OnnrOptions
