"""The Bernoulli CUSUM (Reynolds and Stoumbos, 1999), for something that a row has or has not.

S = max(S + 1, 0) in a row that has it, and max(S - forgotten, 0) in one that has not.
"""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel


class Bernoulli(NamedTuple):
    """One value per column in each array."""

    forgotten: Array
    limits: Array
    ceiling: float  # of a sum, in limits, so that it is soon back after a long change

    def start(self) -> Array:
        return np.zeros(len(self.limits))

    def score(self, sums: Array, flags: Array) -> Array:
        """Per row, the worst column's sum as a ratio to its limit; 0 while none is over."""
        return _run(*self, sums, np.zeros(len(sums), np.int64), flags)

    def lengths(self, flags: Array) -> Array:
        """Per column, the rows since its sum was 0, if these rows alone leave it near its limit."""
        sums, lengths = self.start(), np.zeros(len(self.limits), np.int64)
        _run(*self, sums, lengths, flags)
        whole = (lengths == len(flags)) & (sums > len(flags) / 4)  # it may have begun earlier
        return np.where((sums > self.limits - 1e-6) | whole, lengths, 0)


@kernel
def _run(
    forgotten: Array, limits: Array, ceiling: float, sums: Array, lengths: Array, flags: Array
) -> Array:
    ratios = np.zeros((len(flags), 1))
    if not (flags.any() or sums.any()):  # as nearly always
        lengths[:] = 0
        return ratios
    for i in range(len(flags)):
        for j in range(len(sums)):
            total = sums[j] + (1 if flags[i, j] else -forgotten[j])
            sums[j] = min(max(total, 0.0), ceiling * limits[j])
            lengths[j] = lengths[j] + 1 if sums[j] > 0 else 0
            if sums[j] > limits[j]:
                ratios[i, 0] = max(ratios[i, 0], sums[j] / limits[j])
    return ratios
