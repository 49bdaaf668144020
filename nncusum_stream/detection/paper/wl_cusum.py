"""`wl-cusum` sees a shift in a Gaussian mean: the window-limited CUSUM.

With m the mean of the last w whitened rows, its increment is m' (x - m / 2) (Xie, Moustakides and
Xie, 2022).

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> profile = calibrate(rng.normal(size=(1000, 3)), method="wl-cusum")
>>> profile.detector().update(rng.normal(size=(300, 3)) + 2)[0].triggered_by
'wl-cusum'
"""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel
from nncusum_stream.detection.paper.gaussian import (
    GaussianChart,
    GaussianMethod,
    LookBack,
)


class WlCusum(GaussianChart):
    name = "wl-cusum"
    cumulative = True

    @property
    def memory_rows(self) -> int:
        return int(self.options.window) + 1

    def statistic(self, memory: Array, whitened: Array, position: int) -> Array:
        return _statistic(memory, whitened, position)


class WlCusumMethod(GaussianMethod):
    name = WlCusum.name
    SCORERS = (WlCusum,)
    OPTIONS = LookBack


@kernel
def _statistic(memory: Array, rows: Array, position: int) -> Array:
    """The log-likelihood ratio at the mean of the window before this row.

    `memory` is the window, then its sum. Rows before the first count as the reference's mean.
    """
    out, window = np.zeros(len(rows)), len(memory) - 1
    for i in range(len(rows)):
        oldest, total = memory[(position + i) % window], memory[window]
        for j in range(rows.shape[1]):
            out[i] += total[j] / window * (rows[i, j] - total[j] / window / 2)
            total[j] += rows[i, j] - oldest[j]
            oldest[j] = rows[i, j]
    return out
