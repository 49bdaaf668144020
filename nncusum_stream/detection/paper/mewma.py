"""`mewma` is the multivariate exponentially weighted moving average, which detects a mean shift.

Each row x updates the average z to (1 - r) z + r x. The statistic is the squared Mahalanobis
distance of z (Lowry and others, 1992).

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
    rate: float = 0.1  # the paper's r, the weight of the newest row

    def __post_init__(self) -> None:
        if not 0 < self.rate <= 1:
            raise ValueError(f"rate is {self.rate}; it must be above 0 and at most 1")


class Mewma(GaussianChart):
    name = "mewma"
    cumulative = False

    @property
    def buffer_rows(self) -> int:
        return 1

    def statistic(self, buffer: Array, whitened: Array, position: int) -> Array:
        return _statistic(float(self.options.rate), buffer, whitened, position)


class MewmaMethod(GaussianMethod):
    name = Mewma.name
    SCORERS = (Mewma,)
    OPTIONS = MewmaOptions


@kernel
def _statistic(rate: float, buffer: Array, rows: Array, position: int) -> Array:
    """Return |z|^2 over the variance that each element of z has at that row."""
    out = np.zeros(len(rows))
    z = buffer[0]
    for i in range(len(rows)):
        for j in range(len(z)):
            z[j] += rate * (rows[i, j] - z[j])
            out[i] += z[j] * z[j]
        out[i] /= rate * (1 - (1 - rate) ** (2.0 * (position + i + 1))) / (2 - rate)
    return out
