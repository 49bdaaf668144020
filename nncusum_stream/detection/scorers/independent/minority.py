"""`minority` sees a part of the rows come from somewhere new, while the rest stay normal.

In the other sums the normal rows cancel what the new ones add. This one supposes a mixture, in
which a share s of the rows lie far out. It ranks a row's Mahalanobis distance among the
reference's, as `extremes` does. With L the likelihood ratio of that rank, the increment is

    log(1 - s + s L),

so a normal row costs little. It is the mixture CUSUM of Xie and Siegmund (2013), over rows.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> detector = calibrate(rng.normal(size=(3000, 200))).detector()
>>> rows = rng.normal(size=(300, 200))
>>> rows[::6] *= 1.3
>>> detector.update(rows)[0].triggered_by
'minority'
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.scorers.independent.extremes import log_ratio_by_rank
from nncusum_stream.detection.scorers.independent.pool import (
    DISTANCE,
    IndependentReference,
    PreparedRows,
    SplitReference,
)
from nncusum_stream.detection.scorers.interface import LikelihoodRatio
from nncusum_stream.serde.trees import supplied

# All by judgement.
_MINORITY = 0.15  # s. The sum still rises with a third of that
_SHIFT = 3.0  # about as far out as a rank among a thousand rows can show
_SHARE = 1


@dataclass(frozen=True)
class Minority:
    name: ClassVar[str] = "minority"
    statistics: ClassVar = (LikelihoodRatio(_SHARE),)

    inputs: SplitReference = supplied()

    @classmethod
    def fit(cls, reference: IndependentReference) -> Self:
        return cls(reference.pool)

    def start(self) -> None:
        return None

    def score(self, state: None, rows: PreparedRows) -> Array:
        below = self._ordered.searchsorted(rows.summaries[:, DISTANCE, None])
        return self._increment_by_below.take(below)

    @cached_property
    def _ordered(self) -> Array:
        return np.sort(self.inputs.testing.summaries[:, DISTANCE])

    @cached_property
    def _increment_by_below(self) -> Array:
        ratios = np.exp(log_ratio_by_rank(self.inputs.size, _SHIFT))
        return np.asarray(np.log(1 - _MINORITY + _MINORITY * ratios[::-1]))
