"""`onnr` is online neural network regression (Hushchyn, Arzymatov and Derkach, 2020).

One network learns the density ratio of the stream to the reference, and another its inverse.
The statistic is the sum of the two divergences that they estimate. There is no CUSUM.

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
    mixing: float = 0.1  # the paper's a: the numerator's share in the density ratio's denominator

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.mixing < 1:
            raise ValueError(f"mixing is {self.mixing}; it must lie between 0 and 1")


class DensityRatioObjective:
    """This `Objective` fits both relative density ratios by least squares."""

    networks = 2
    cumulative = False
    from_scratch = False

    def __init__(self, mixing: float) -> None:
        self._mixing = mixing

    def loss(self, outputs: Tensor) -> Tensor:
        numerator = _on_numerator(outputs)
        denominator = _on_numerator(outputs.flip(2))
        mixing = self._mixing
        losses = (1 - mixing) * denominator**2 / 2 + mixing * numerator**2 / 2 - numerator
        return losses.mean(2).sum()

    def statistic(self, outputs: Tensor) -> Tensor:
        return (_on_numerator(outputs) - 1).mean(2).sum(0)


def _on_numerator(outputs: Tensor) -> Tensor:
    """Return the first network's outputs on the stream and the second's on the reference.

    (networks, copies, 2, rows) becomes (networks, copies, rows).
    """
    return outputs.diagonal(dim1=0, dim2=2).permute(2, 0, 1)


class Onnr(WindowedNetwork):
    name = "onnr"

    @staticmethod
    def objective(options: OnnrOptions) -> Objective:
        return DensityRatioObjective(options.mixing)


class OnnrMethod(WindowedMethod):
    name = Onnr.name
    SCORERS = (Onnr,)
    OPTIONS = OnnrOptions
