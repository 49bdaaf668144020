"""`wl-cusum` is the window-limited CUSUM, which detects a shift in a Gaussian mean.

Its increment for a whitened row x is m' (x - m / 2), where m is the mean of the previous w
whitened rows (Xie, Moustakides and Xie, 2022).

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
    WindowLimitedOptions,
)


class WlCusum(GaussianChart):
    name = "wl-cusum"
    cumulative = True

    @property
    def buffer_rows(self) -> int:
        return int(self.options.window) + 1

    def statistic(self, buffer: Array, whitened: Array, position: int) -> Array:
        return _statistic(buffer, whitened, position)


class WlCusumMethod(GaussianMethod):
    name = WlCusum.name
    SCORERS = (WlCusum,)
    OPTIONS = WindowLimitedOptions


@kernel
def _statistic(buffer: Array, rows: Array, position: int) -> Array:
    """Return each row's log-likelihood ratio at the mean of the window before it.

    `buffer` holds the window as a ring, and then its sum. Rows before the start of the stream count
    as the reference's mean.
    """
    out = np.zeros(len(rows))
    window = len(buffer) - 1
    total = buffer[window]
    for i in range(len(rows)):
        oldest = buffer[(position + i) % window]
        for j in range(rows.shape[1]):
            out[i] += total[j] / window * (rows[i, j] - total[j] / window / 2)
            total[j] += rows[i, j] - oldest[j]
            oldest[j] = rows[i, j]
    return out
