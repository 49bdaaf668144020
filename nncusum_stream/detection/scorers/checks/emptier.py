"""`emptier` sees a field that has turned largely empty, though some values still come.

This is a Bernoulli CUSUM on missing values. It rises once a column has lost a good part of the
values that it had in the reference, so a few more gaps are no change. Its limit is Wald's, for
gaps as long as the reference's.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> rows = rng.normal(size=(1500, 2))
>>> rows[1000:, 1][rng.random(500) < 0.7] = np.nan
>>> calibrate(rows[:1000]).detector().update(rows[1000:])[0].triggered_by
'emptier'
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.optimize import brentq

from nncusum_stream.detection.lifecycle import cusum
from nncusum_stream.detection.numerics.arrays import Array, runs
from nncusum_stream.detection.scorers.checks.bernoulli import Bernoulli
from nncusum_stream.detection.scorers.checks.missing import Missing
from nncusum_stream.detection.scorers.checks.standardised import CheckReference
from nncusum_stream.detection.scorers.interface import CHECK

# All by judgement. Losses are shares of the values that the reference had.
_TOLERATED_LOSS = 0.15
_NOTICED_LOSS = 0.35  # from here on the sum rises
_PEAK_MARGIN = 3
_CEILING = 1.4


@dataclass
class MissingRateState:
    sums: Array


@dataclass(frozen=True)
class MissingRate:
    name: ClassVar[str] = "emptier"
    statistics: ClassVar = (CHECK,)

    cusum: Bernoulli

    @classmethod
    def fit(cls, reference: CheckReference) -> Self:
        outages = Missing.fit(reference).limits  # a plain outage is for that scorer
        complete = _fit(np.zeros(1, bool), reference.log_odds)
        fitted = [
            _fit(missing, reference.log_odds) if missing.any() else complete
            for missing in np.isnan(reference.rows).T
        ]
        forgotten, limits = np.array(fitted).T
        return cls(Bernoulli(forgotten.copy(), np.maximum(limits, outages + 1), _CEILING))

    def start(self) -> MissingRateState:
        return MissingRateState(self.cusum.start())

    def score(self, state: MissingRateState, rows: Array) -> Array:
        return self.cusum.score(state.sums, np.isnan(rows))

    def lengths(self, recent: Array) -> Array:
        """Per column, for how many of the last rows it has been largely empty, or 0."""
        return self.cusum.lengths(np.isnan(recent))


def _fit(missing: Array, log_odds: float) -> tuple[float, float]:
    """What a present value takes off the sum, and the limit."""
    present = 1 - missing.mean()
    tolerated, noticed = (1 - present * (1 - loss) for loss in (_TOLERATED_LOSS, _NOTICED_LOSS))
    forgotten = noticed / (1 - noticed)

    def excess(tilt: float) -> float:
        return float(tolerated * np.expm1(tilt) + (1 - tolerated) * np.expm1(-tilt * forgotten))

    tilt = brentq(excess, 1e-3 / (1 + forgotten), 10)
    gaps = np.diff(runs(missing))
    clumping = max(2 * gaps.mean() * present - 1, 1) if len(gaps) else 1  # 1 if gaps fall at random
    peak = cusum.path(np.where(missing, 1, -forgotten)).max()
    return float(forgotten), float(max(clumping * log_odds / tilt, _PEAK_MARGIN * peak))
