"""`h-cusum` is the Hotelling CUSUM, which detects rows that lie too far from the mean.

Its increment is half the squared Mahalanobis distance, minus its mean on the reference.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> profile = calibrate(rng.normal(size=(1000, 3)), method="h-cusum")
>>> profile.detector().update(rng.normal(size=(300, 3)) + 2)[0].triggered_by
'h-cusum'
"""

from dataclasses import dataclass

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.paper.gaussian import GaussianChart, GaussianMethod


@dataclass(frozen=True)
class HCusumOptions:
    """The Hotelling CUSUM takes no options."""


class HCusum(GaussianChart):
    name = "h-cusum"
    cumulative = True

    @property
    def buffer_rows(self) -> int:
        return 0

    def statistic(self, buffer: Array, whitened: Array, position: int) -> Array:
        return np.asarray(np.square(whitened).sum(1) / 2)


class HCusumMethod(GaussianMethod):
    name = HCusum.name
    SCORERS = (HCusum,)
    OPTIONS = HCusumOptions
