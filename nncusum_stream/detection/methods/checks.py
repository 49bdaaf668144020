"""The checks on single columns that every profile has, whatever its method."""

from typing import Self

import numpy as np

from nncusum_stream.detection.alarms.onset import Cause
from nncusum_stream.detection.methods.ensemble import Ensemble
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.scorers.checks.constant import Constant
from nncusum_stream.detection.scorers.checks.missing import Missing
from nncusum_stream.detection.scorers.checks.standardised import Reference, Standardised


class ColumnChecks(Ensemble):
    name = "checks"
    INPUTS = Standardised
    SCORERS = (Missing, Constant)
    RESTARTS = False
    OBEYS_TOLERANCE = False

    @classmethod
    def fit(cls, reference: Reference) -> Self:
        return cls.with_own_limits(Standardised(), reference)

    def explain(self, recent: Array, run_length: int) -> Cause | None:
        lengths = self._lengths(recent).max(0)
        return Cause(int(lengths.max()), (lengths > 0).astype(float)) if lengths.any() else None

    def newly_failed(self, recent: Array, unseen: int) -> tuple[str, Cause] | None:
        """The scorer and cause, if columns have failed that had not before the last `unseen`."""
        lengths = self._lengths(recent)
        lengths[:, self._lengths(recent[:-unseen]).any(0)] = 0
        if not lengths.any():
            return None
        scorer = self.scorers[lengths.max(1).argmax()]
        return scorer.name, Cause(int(lengths.max()), lengths.any(0).astype(float))

    def _lengths(self, recent: Array) -> Array:
        """(scorers, columns): for how many of the last rows each check has been failing."""
        return np.array([scorer.lengths(recent) for scorer in self.scorers])
