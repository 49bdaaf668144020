"""`mewma` sees a shift in the mean: the multivariate exponentially weighted moving average.

With z = (1 - r) z + r x, the statistic is z's squared Mahalanobis distance (Lowry and others,
1992).

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> profile = calibrate(rng.normal(size=(1000, 3)), method="mewma")
>>> profile.detector().update(rng.normal(size=(300, 3)) + 2)[0].triggered_by
'mewma'
"""

from dataclasses import dataclass

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel
from nncusum_stream.detection.paper.gaussian import GaussianChart, GaussianMethod


@dataclass(frozen=True)
class MewmaOptions:
    rate: float = 0.1  # the paper's r

    def __post_init__(self) -> None:
        if not 0 < self.rate <= 1:
            raise ValueError(f"rate is {self.rate}; it must be above 0 and at most 1")


class Mewma(GaussianChart):
    name = "mewma"
    cumulative = False

    @property
    def memory_rows(self) -> int:
        return 1

    def statistic(self, memory: Array, whitened: Array, position: int) -> Array:
        return _statistic(float(self.options.rate), memory, whitened, position)


class MewmaMethod(GaussianMethod):
    name = Mewma.name
    SCORERS = (Mewma,)
    OPTIONS = MewmaOptions


@kernel
def _statistic(rate: float, memory: Array, rows: Array, position: int) -> Array:
    out, mean = np.zeros(len(rows)), memory[0]
    for i in range(len(rows)):
        for j in range(len(mean)):
            mean[j] += rate * (rows[i, j] - mean[j])
            out[i] += mean[j] * mean[j]
        out[i] /= rate * (1 - (1 - rate) ** (2.0 * (position + i + 1))) / (2 - rate)
    return out
