"""`switching` sees a machine that changes its operating state far more often than it did.

It is a Bernoulli CUSUM (Reynolds and Stoumbos, 1999) of the rows in which the state changes: the
log-likelihood ratio of three times the reference's rate against that rate.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> stays = np.r_[rng.integers(40, 80, 70), rng.integers(4, 8, 100)]
>>> is_on = (np.arange(len(stays)) % 2).repeat(stays)
>>> rows = 50 * is_on + rng.normal(size=len(is_on))
>>> calibrate(rows[:3500]).detector().update(rows[3500:])[0].triggered_by
'switching'
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from nncusum_stream.detection.lifecycle import cusum
from nncusum_stream.detection.numerics.arrays import Array, singles
from nncusum_stream.detection.scorers.interface import FixedThreshold
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations
from nncusum_stream.detection.scorers.series.reference import SeriesReference

# Both by judgement.
_FASTER = 3
_PEAK_MARGIN = 3  # switches may come in clusters


@dataclass(frozen=True)
class Switching:
    name: ClassVar[str] = "switching"
    statistics: ClassVar = (FixedThreshold(cumulative=True),)

    groups: Array  # for each feature, the place of its states among a block's contexts
    rates: Array  # of switches in a row
    thresholds: Array  # infinite for a feature without states

    @classmethod
    def fit(cls, reference: SeriesReference) -> Self | None:
        groups = reference.inputs.reading_filter.state_groups
        if (groups < 0).all():
            return None
        states = reference.rows.block.contexts[:, groups]
        rates = (np.count_nonzero(np.diff(states, axis=0), 0) + 1) / len(states)
        unscaled = cls(groups, rates, np.ones(len(groups)))
        ratios = unscaled.score(unscaled.start(), reference.rows)[:, :, 0]
        peaks = np.array([cusum.path(each.astype(float)).max() for each in ratios.T])
        thresholds = np.maximum(np.log(rates / reference.chance), _PEAK_MARGIN * peaks)
        return cls(groups, rates, np.where(groups < 0, np.inf, thresholds))

    def start(self) -> Array:
        """Each feature's last state."""
        return np.zeros(len(self.groups), np.int32)

    def score(self, state: Array, rows: Deviations) -> Array:
        states = np.vstack([state, rows.block.contexts[:, self.groups]])
        state[:] = states[-1]
        ratios = (states[1:] != states[:-1]) * np.log(_FASTER) - (_FASTER - 1) * self.rates
        return singles(ratios / self.thresholds)[:, :, None]
