"""Single against double precision: 0.3 must equal 0.3, whichever of them it came in."""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array

_MIN_RELATIVE_RANGE = (
    1e-4  # by judgement: a spread this small beside the level needs double precision
)
_RANGE = 1e-30, 1e30  # derived: well within float32


def may_round(present: Array) -> bool:
    """Return whether the column has repeated fractions, and loses nothing in float32."""
    distinct = np.unique(present)
    if len(distinct) > len(present) / 2 or (distinct == np.round(distinct)).all():
        return False
    size = np.abs(distinct).max()
    coarse = len(distinct) == 1 or np.ptp(distinct) > _MIN_RELATIVE_RANGE * size
    return bool(coarse and _RANGE[0] < size < _RANGE[1])
