"""`bands` sees a feature's level, jumps or forecast errors leave their usual range.

It is an EWMA chart (Roberts, 1959) for each channel, m = m + (x - m) / memory, at several
memories. A real stream always differs a little from its reference, so being sure of a difference
is not enough. A band is as wide as held-out stretches of the reference say that normal data roams.

The constants here were chosen on the Tennessee Eastman, SKAB and ASD sets, and on the rates.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> noise = np.random.default_rng(0).normal(size=(2100, 2))
>>> rows = noise + np.roll(noise, 1, 0)
>>> calibrate(rows[:2000]).detector().update(rows[2000:] + [0, 10])[0].triggered_by
'bands'
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import ndtri, stdtrit

from nncusum_stream.detection.numerics.arrays import Array, kernel, most, singles
from nncusum_stream.detection.numerics.autocorrelation import correlation_times
from nncusum_stream.detection.scorers.interface import Limit
from nncusum_stream.detection.scorers.series.forecast import ERROR, JUMP, LEVEL, SIZE, Channels
from nncusum_stream.detection.scorers.series.peaks import running_mean, usual_peak
from nncusum_stream.detection.scorers.series.reference import Reference

MEMORIES = (1.0, 4.0, 16.0, 64.0, 256.0)  # in rows
_WATCHED = {LEVEL: (1, 16), JUMP: (1,), ERROR: (4, 16, 64, 256), SIZE: (4, 16, 64, 256)}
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

    @classmethod
    def fit(cls, reference: Reference) -> Self:
        return cls(_fit_edges(reference))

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


def _fit_edges(reference: Reference) -> Edges:
    rows, arl = reference.task.rows, reference.task.arl
    held_out, forecast = reference.held_out.values, reference.forecast
    count, width = rows.shape
    centre = held_out.mean(0, dtype=np.float64)
    edges = np.full((2, len(MEMORIES), len(centre)), np.inf)
    chance = 1 / (arl * 8 * 12 * width)  # for each side of each band
    quiet = (rows == np.nanmedian(rows, 0)).sum(0) > 0.9 * np.isfinite(rows).sum(0)
    shocks = _heavy_shocks(held_out[:, JUMP * width :][:, :width], arl)
    groups = [(kind, kind * width + np.arange(width)) for kind in _WATCHED]
    for kind, channels in [*groups, (SIZE, np.array([4 * width]))]:
        own = channels[0] < 4 * width
        values = singles(held_out[:, channels] - centre[channels])
        for memory in _WATCHED[kind]:
            if memory > 64 and count < 16 * memory:
                continue
            edge = _edges(values, memory, kind, chance, arl)
            # A stray value makes two errors, which must stay inside. In a feature that is
            # mostly still, strays are all there is, and a few may come together by chance.
            if kind in (ERROR, SIZE):
                largest = forecast.largest if own else forecast.largest_distance
                size = largest - centre[channels]
            else:
                size = 1.5 * np.nanmax(np.abs(rows), 0) * quiet
            strays = np.where(quiet, 8, 2.5) if own else 8 if quiet.any() else 2.5
            if kind in (LEVEL, JUMP) and own:
                edge = np.maximum(edge, shocks + (shocks > 0) * 2 * (kind == LEVEL))
            sides = slice(1 if kind == SIZE else 2)
            edge[sides] = np.maximum(edge[sides], size * (1 - (1 - 1 / memory) ** strays))
            edges[:, MEMORIES.index(memory), channels] = edge * (reference.widening if own else 1)
    return Edges(singles(centre), *singles(1 / np.maximum(edges, 1e-3)))


def _edges(values: Array, memory: int, kind: int, chance: float, arl: float) -> Array:
    """Distances (2, channels) to the upper and the lower edge: the wider of two estimates."""
    count, means = len(values), running_mean(values, float(memory))
    chance *= np.sqrt(memory)  # a smooth mean crosses less often than it is outside

    # In theory: a Student quantile, for as many independent values as the reference holds.
    for_mean, for_variance = correlation_times(means)
    quantile = -stdtrit(np.maximum(count / for_variance - 1, 3), chance)
    quantile = quantile * np.sqrt(1 + for_mean / count)
    quantile *= 1.2 if kind == JUMP else 1  # a difference of medians has longer tails than normal
    skew = (ndtri(chance) ** 2 - 1) / 6 / np.sqrt(memory) if kind == SIZE else 0
    spread = np.sqrt(np.mean(means**2, 0, dtype=np.float64))
    if kind == SIZE:  # sizes cluster, so a smaller spread than independence gives is only luck
        spread = np.maximum(spread, values.std(0) / np.sqrt(2 * memory - 1))

    # In practice: the highest peaks, carried out to the ARL.
    seen = [
        usual_peak(np.abs(means), arl),
        usual_peak(-means if kind == SIZE else np.abs(means), arl),
    ]
    return np.maximum([(quantile + skew) * spread, quantile * spread], seen)


def _heavy_shocks(jumps: Array, arl: float) -> Array:
    """The largest jump to expect in `arl` rows where their tail is a power law, else 0."""
    count, width = jumps.shape
    sizes = np.abs(jumps)
    high, higher = np.quantile(sizes, [0.97, 0.997], 0) + 1e-9
    power = np.log10(higher / high)  # 0.14 for a normal tail
    power = np.clip(2 * (power - 0.14 - 3 / np.sqrt(count)), 0, np.minimum(power, 0.5))
    return np.where(power > 0, usual_peak(sizes, 0) * max(2 * arl * width / count, 1) ** power, 0)
