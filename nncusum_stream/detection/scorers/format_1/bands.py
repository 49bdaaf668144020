"""`bands` sees a feature's level, jumps or forecast errors leave their usual range.

It is an EWMA chart (Roberts, 1959) for each channel, m = m + (x - m) / memory, at several
memories. A real stream always differs a little from its reference, so being sure of a difference
is not enough. A band is as wide as held-out stretches of the reference say that normal data roams.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, most
from nncusum_stream.detection.scorers.format_1.forecast import Channels
from nncusum_stream.detection.scorers.interface import Limit

MEMORIES = (1.0, 4.0, 16.0, 64.0, 256.0)  # in rows
_STILL_OUT = 0.6
"""A mean that has left its band counts as outside until it is back within this part of it."""
_FARTHEST = 1.5


class Edges(NamedTuple):
    centre: Array  # (channels,)
    above: Array  # (memories, channels): one over the distance to the edge; 0 where unwatched
    below: Array


@dataclass
class BandsState:
    charts: Array  # the running means, a flag for each that is outside, and each level's side


@dataclass(frozen=True)
class Bands:
    name: ClassVar[str] = "bands"
    statistics: ClassVar = (Limit(),)

    edges: Edges

    def start(self) -> BandsState:
        return BandsState(np.zeros((3, *self.edges.above.shape), np.float32))

    def score(self, state: BandsState, rows: Channels) -> Array:
        return _watch(self.edges, state.charts, rows.values, _FARTHEST)[:, None]

    def final_means(self, rows: Channels) -> Array:
        """The running means (memories, channels) after these rows alone, unbounded."""
        state = self.start()
        _watch(self.edges, state.charts, rows.values, np.inf)
        return np.asarray(state.charts[0])


@kernel
def _watch(bands: Edges, state: Array, channels: Array, farthest: float) -> Array:
    """Per row, how far the farthest mean is toward its edge. Beyond 1 is outside.

    Means stop at `farthest` times the edge, so that they come back soon after a gross change.
    """
    heights, one = np.zeros(len(channels)), np.float32(1)
    for i in range(len(channels)):
        height = np.float32(0)
        for k, memory in enumerate(MEMORIES):
            means, outside, rate = state[0, k], state[1, k], np.float32(1 / memory)
            for c in range(len(means)):
                mean = means[c] + rate * (channels[i, c] - bands.centre[c] - means[c])
                reach = max(mean * bands.above[k, c], -mean * bands.below[k, c])
                means[c] = mean * min(np.float32(farthest) / (reach + np.float32(1e-30)), one)
                out = (reach > one) | ((outside[c] > 0) & (reach > np.float32(_STILL_OUT)))
                outside[c] = one if out else np.float32(0)
                height = max(height, reach, outside[c] * np.float32(1.001))
        heights[i] = most(float(height), 1.001 * _displaced(bands, state, channels[i]))
    return heights


@kernel
def _displaced(bands: Edges, state: Array, channels: Array) -> bool:
    """Whether a level that left its band, or jumped, has yet to come back to its middle.

    A shifted level may well lie inside its band for a while. That is no recovery.
    """
    width, displaced = len(channels) // 4, False
    means, outside, sides = state[0], state[1], state[2, 0]
    for j in range(width):
        level = channels[j] - bands.centre[j]
        if abs(level) > 1.5 and outside[0, j] + outside[2, j] + outside[0, width + j] > 0:
            sides[j] = np.sign(level)
        elif sides[j] * level < 1 and sides[j] * means[2, j] < 0.25:
            sides[j] = 0
        displaced |= sides[j] != 0
    return displaced
