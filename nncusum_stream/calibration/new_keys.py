"""Whether a key with no reference of its own can be judged against the other keys."""

from collections.abc import Sequence
from itertools import combinations
from math import ceil
from statistics import median_low

import numpy as np

from nncusum_stream.detection.api.profile import Profile, model_of
from nncusum_stream.detection.fitting.model import Model
from nncusum_stream.limits import ENOUGH_ROWS

_SAMPLED_KEYS = 20
"""By judgement: enough to tell, and few enough to calibrate before any key is watched."""

# By judgement. Two samples of 200 independent rows are 0.1 apart in both, by chance.
_LEVELS_APART = 0.75  # standard deviations
_SPREADS_APART = 0.7  # in the logarithm: twice as wide
_UNLIKE_PAIRS = 0.25  # of all pairs, so that one odd key among many does not count


def sampled(keys: Sequence[str]) -> Sequence[str]:
    """Those whose profiles to compare, from all over the list."""
    return keys[:: max(ceil(len(keys) / _SAMPLED_KEYS), 1)]


def rows_to_learn(profiles: Sequence[Profile]) -> int:
    """How many first rows a new key takes as its reference. 0 if these keys' own are alike."""
    models = [model_of(profile) for profile in profiles]
    unlike = [_differ(one, other) for one, other in combinations(models, 2)]
    if not unlike or np.mean(unlike) < _UNLIKE_PAIRS:
        return 0
    usual = median_low(model.rows for model in models)
    has_cycles = 2 * sum(bool(model.baseline.groups) for model in models) >= len(models)
    return usual if has_cycles else min(usual, ENOUGH_ROWS)


def _differ(one: Model, other: Model) -> bool:
    """In some feature as it is watched, so a counter counts by its rise."""
    _, here, there = np.intersect1d(one.columns.source, other.columns.source, return_indices=True)
    levels = one.columns.level[here], other.columns.level[there]
    spreads = one.columns.scale[here], other.columns.scale[there]
    varies = (here < one.columns.varying) & (there < other.columns.varying)
    is_elsewhere = np.abs(levels[0] - levels[1]) > _LEVELS_APART * np.maximum(*spreads)
    is_wider = np.abs(np.log(spreads[0] / spreads[1])) > _SPREADS_APART
    return bool(np.any(is_elsewhere | (is_wider & varies)))
