"""`level` sees a feature that stays above or below what is expected, however slowly it got there.

It is a `ResidualCusum` on the value itself. Its reference is fixed, so a ramp is never absorbed.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> noise = np.random.default_rng(0).normal(size=(4000, 4))
>>> rows = noise + np.roll(noise, 1, 0)
>>> rows[3000:, 0] += np.linspace(0, 5, 1000)
>>> calibrate(rows[:3000]).detector().update(rows[3000:])[0].triggered_by
'level'
"""

from dataclasses import dataclass
from typing import ClassVar, Self

from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.scorers.series.inputs.deviations import Deviations
from nncusum_stream.detection.scorers.series.reference import SeriesReference
from nncusum_stream.detection.scorers.series.residual_cusum import SIDES, ResidualCusum


@dataclass(frozen=True)
class Level:
    name: ClassVar[str] = "level"
    statistics: ClassVar = SIDES

    cusum: ResidualCusum

    @classmethod
    def fit(cls, reference: SeriesReference) -> Self:
        return cls(
            ResidualCusum.fit(
                reference.rows.own.level,
                reference.chances,
                reference.slack,
                reference.is_heavy_tailed,
            )
        )

    def start(self) -> Array:
        return self.cusum.start()

    def score(self, state: Array, rows: Deviations) -> Array:
        return self.cusum.increments(state, rows.own.level)
