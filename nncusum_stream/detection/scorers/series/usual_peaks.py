"""How high each statistic of a feature usually gets: quantiles of its maxima in blocks of rows.

The blocks are the reference's and the stream's latest, so a feature that takes to spiking raises
its own limits. The newest block is left out, or an incident would hide its own second half.
"""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, least, most

# All chosen on the series.
BLOCKS = 40  # of the stream that count, and at most so many of the reference
_BLOCKS_IN_REFERENCE = 20
_FEWEST_STRIDES, MOST_STRIDES = 6, 40  # in a block
_QUANTILES = 0.5, 0.85, 0.96, 1.0
_WEIGHTS = -0.1, 0.5, 0.5, 0.1  # of those, in the limit
_SPREADS = 0.1, 1.0  # the least and the most, between the first two quantiles
_USUAL_SPREAD = 0.3

RING = BLOCKS + 2  # with the newest block, and the one that is being filled
NO_PEAK = 0.0


def block_strides(strides: int) -> int:
    """The length of a block, for a reference of so many strides."""
    return int(np.clip(strides // _BLOCKS_IN_REFERENCE, _FEWEST_STRIDES, MOST_STRIDES))


def thinned(peaks: Array) -> Array:
    """At most `BLOCKS` of the peaks (blocks, ...), with the same quantiles."""
    places = np.linspace(0, len(peaks) - 1, min(len(peaks), BLOCKS))
    return np.asarray(np.sort(peaks, 0)[np.round(places).astype(int)])


@kernel
def set_limits(known: Array, ring: Array, current: int, limits: Array, steepness: Array) -> None:
    """Write each statistic's limit, and what an excess over it is multiplied by.

    Limits are logarithms. `known` (blocks, features, statistics) has the reference's
    peaks in rising order, and `ring` the stream's, of which block `current` is about to be filled.
    """
    # An insertion sort of all the statistics at once, which has no branch and so is vectorised.
    lanes = limits.size
    ordered = np.empty((len(known) + BLOCKS, lanes), np.float32)
    ordered[: len(known)] = known.reshape(len(known), lanes)
    for end in range(len(known), len(ordered)):
        ordered[end] = ring[(current - 2 - end + len(known)) % RING].ravel()
        for place in range(end, 0, -1):
            lower, upper = ordered[place - 1], ordered[place]
            for k in range(lanes):
                lower[k], upper[k] = least(lower[k], upper[k]), most(lower[k], upper[k])
    quantiles = np.empty(len(_QUANTILES))
    for k in range(lanes):
        first = 0
        while first < len(ordered) and ordered[first, k] == NO_PEAK:
            first += 1
        count, limit, spread = len(ordered) - first, np.inf, 1.0
        if count >= 2:
            limit = 0.0
            for q in range(len(_QUANTILES)):
                quantiles[q] = np.log(ordered[first + int(np.ceil(_QUANTILES[q] * (count - 1))), k])
                limit += _WEIGHTS[q] * quantiles[q]
            spread = min(max(quantiles[1] - quantiles[0], _SPREADS[0]), _SPREADS[1])
        limits.flat[k], steepness.flat[k] = limit, np.sqrt(_USUAL_SPREAD / spread)
