"""`wl-glr` is the window-limited generalised likelihood ratio test for a shift in a Gaussian mean.

Its statistic is the maximum of |s_k|^2 / k for k up to w, where s_k is the sum of the last k
whitened rows.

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
    WindowLimitedOptions,
)


class WlGlr(GaussianChart):
    name = "wl-glr"
    cumulative = False

    @property
    def buffer_rows(self) -> int:
        return int(self.options.window)

    def statistic(self, buffer: Array, whitened: Array, position: int) -> Array:
        return _statistic(buffer, whitened, position)


class WlGlrMethod(GaussianMethod):
    name = WlGlr.name
    SCORERS = (WlGlr,)
    OPTIONS = WindowLimitedOptions


@kernel
def _statistic(sums: Array, rows: Array, position: int) -> Array:
    """Return the maximum at each row. `sums` is a ring of the sums since each row of the window."""
    out = np.zeros(len(rows))
    window = len(sums)
    for i in range(len(rows)):
        now = position + i
        for j in range(rows.shape[1]):
            sums[now % window, j] = 0
        for length in range(1, min(window, now + 1) + 1):
            total = sums[(now + 1 - length) % window]
            square = 0.0
            for j in range(len(total)):
                total[j] += rows[i, j]
                square += total[j] * total[j]
            out[i] = max(out[i], square / length)
    return out
