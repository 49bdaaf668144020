"""`wl-glr` sees a shift in a Gaussian mean: the window-limited generalised likelihood ratio.

Its statistic is the most, over the last k whitened rows for k up to w, of |their sum|^2 / k.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> profile = calibrate(rng.normal(size=(1000, 3)), method="wl-glr")
>>> profile.detector().update(rng.normal(size=(300, 3)) + 2)[0].triggered_by
'wl-glr'
"""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel
from nncusum_stream.detection.paper.gaussian import (
    GaussianChart,
    GaussianMethod,
    LookBack,
)


class WlGlr(GaussianChart):
    name = "wl-glr"
    cumulative = False

    @property
    def memory_rows(self) -> int:
        return int(self.options.window)

    def statistic(self, memory: Array, whitened: Array, position: int) -> Array:
        return _statistic(memory, whitened, position)


class WlGlrMethod(GaussianMethod):
    name = WlGlr.name
    SCORERS = (WlGlr,)
    OPTIONS = LookBack


@kernel
def _statistic(sums: Array, rows: Array, position: int) -> Array:
    """The most, over starts in the window, of the squared sum since that start over its length."""
    out, window = np.zeros(len(rows)), len(sums)
    for i in range(len(rows)):
        now = position + i
        for j in range(rows.shape[1]):
            sums[now % window, j] = 0
        for length in range(1, min(window, now + 1) + 1):
            total, square = sums[(now + 1 - length) % window], 0.0
            for j in range(len(total)):
                total[j] += rows[i, j]
                square += total[j] * total[j]
            out[i] = max(out[i], square / length)
    return out
