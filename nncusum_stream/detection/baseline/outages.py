"""Outages that the times show. A series starts anew after one, as at the start of a stretch."""

from dataclasses import dataclass

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel

# All by judgement.
_OUTAGE = 8  # usual steps
_MEMORY = 20  # steps
_REGULAR = 0.8  # of a reference's steps must be within half of the usual one


@dataclass
class OutagesState:
    last: float = np.nan  # the latest time
    step: float = 0.0  # the running mean of the steps

    def find(self, times: Array) -> Array:
        """Flags for the rows that follow an outage."""
        flags, self.last, self.step = _find(self.last, self.step, times)
        return flags


def are_regular(times: Array) -> bool:
    """Unlike the timestamps of a file that was sent all at once."""
    steps = np.diff(times[np.isfinite(times)])
    if len(steps) < len(times) / 2:
        return False
    usual = np.median(steps)
    return bool(np.mean(np.abs(steps - usual) < usual / 2) >= _REGULAR)


@kernel
def _find(last: float, step: float, times: Array) -> tuple[Array, float, float]:
    flags = np.zeros(len(times), np.bool_)
    for i in range(len(times)):
        if times[i] > last:
            gap = times[i] - last
            flags[i] = 0 < _OUTAGE * step < gap
            step += (min(gap, _OUTAGE * step) - step) / _MEMORY if step else gap
        if not np.isnan(times[i]):
            last = times[i]
    return flags, last, step
