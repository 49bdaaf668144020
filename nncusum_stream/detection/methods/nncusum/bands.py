"""The linear heads on a dependent series: each channel's running means against a normal band.

A real stream always differs a little from its reference, so being sure of a difference is not
enough. A band is as wide as held-out stretches of the reference say that normal data roams.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from nncusum_stream.detection.arrays import Array, kernel, most, singles
from nncusum_stream.detection.dependence import correlation_times
from nncusum_stream.detection.methods.nncusum.channels import ERROR, JUMP, LEVEL, SIZE, Forecast

MEMORIES = (1.0, 4.0, 16.0, 64.0, 256.0)  # in rows
_WATCHED = {LEVEL: (1, 16), JUMP: (1,), ERROR: (4, 16, 64, 256), SIZE: (4, 16, 64, 256)}
_STILL_OUT = 0.6
"""A mean that has left its band counts as outside until it is back within this part of it."""

WANDER = 20
"""With this few independent swings in the reference, a feature's variances are doubled."""


class Bands(NamedTuple):
    centre: Array  # (channels,)
    above: Array  # (memories, channels): one over the distance to the edge; 0 where unwatched
    below: Array


def start(bands: Bands) -> Array:
    """The running means, a flag for each that is outside, and the side each level has moved to."""
    return np.zeros((3, *bands.above.shape), np.float32)


@kernel
def watch(bands: Bands, state: Array, channels: Array, farthest: float) -> Array:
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
def _displaced(bands: Bands, state: Array, channels: Array) -> bool:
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


@kernel
def running_mean(values: Array, memory: float) -> Array:
    out, mean = np.empty_like(values), np.zeros(values.shape[1], np.float32)
    for i in range(len(values)):
        for c in range(len(mean)):
            out[i, c] = mean[c] = mean[c] + (values[i, c] - mean[c]) / np.float32(memory)
    return out


def widening(swings: Array) -> Array:
    """A slow feature shows the reference too few of its moods, in level and in roughness alike."""
    return np.asarray(np.sqrt(1 + WANDER / swings))


def fit_bands(rows: Array, held_out: Array, forecast: Forecast, swings: Array, arl: float) -> Bands:
    """`held_out` is the reference's channels, each row from a forecast that never saw it."""
    count, width = len(held_out), len(swings)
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
            edges[:, MEMORIES.index(memory), channels] = edge * (widening(swings) if own else 1)
    return Bands(singles(centre), *singles(1 / np.maximum(edges, 1e-3)))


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


def usual_peak(values: Array, arl: float) -> Array:
    """Each column's peak, grown as a normal tail would between its length and `arl` rows.

    A long reference forgoes the worst of twenty parts, which may hold an incident.
    """
    parts = min(20, max(len(values) // 100, 1))
    peaks = np.array([part.max(0) for part in np.array_split(values, parts)])
    period = len(values) / max(1, parts / 10)
    growth = np.sqrt(np.log(max(arl, period)) / np.log(period))
    return np.asarray(growth * np.quantile(peaks, 0.9, 0, method="higher"))
