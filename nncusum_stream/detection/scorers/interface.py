"""What a scorer is. CONTRIBUTING.md shows how to add one.

A scorer is a frozen dataclass of what calibration fitted, which all of a profile's detectors
share. What one detector learns is in a second dataclass, its state. Both are stored by their
fields. A state's arrays change in place and never change shape.

A scorer's increments must not depend on how the rows were cut into calls.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self, TypeVar

from nncusum_stream.detection.baseline.expected import Baseline, Block
from nncusum_stream.detection.lifecycle.cusum import StatisticKind
from nncusum_stream.detection.numerics.arrays import Array, take_columns

Progress = Callable[[float], None]
"""Called now and then with the fraction of the work that is done."""


@dataclass(frozen=True)
class FitTask:
    """What an ensemble is fitted to."""

    block: Block  # the reference, with every watched column
    baseline: Baseline
    columns: Array  # those that the ensemble watches
    names: list[str]  # and for each of those, these three
    held: Array
    zeros: Array  # its own 0 among the `rows`; NaN if that depends on what is due
    dependent: bool
    arl: float
    seed: int
    options: Any  # the method's own
    progress: Progress
    warn: Callable[[str], None]

    @cached_property
    def rows(self) -> Array:
        """(rows, columns) as float32, in standard deviations. NaN is missing."""
        return take_columns(self.block.rows, self.columns)


@dataclass(frozen=True)
class LikelihoodRatio:
    """A CUSUM of log-likelihood ratios: on normal rows, e^increment has a mean of at most 1.

    The ensemble sets its threshold.
    """

    share: float  # of the false alarms, as a weight among all the ensemble's statistics
    memory: float | None = None  # the rows that it learns from, if it learns
    cumulative: ClassVar[bool] = True
    kind: ClassVar[StatisticKind] = StatisticKind.LIKELIHOOD


@dataclass(frozen=True)
class FixedThreshold:
    """A statistic whose threshold its scorer has fitted."""

    threshold: float = 1.0
    cumulative: bool = False  # whether the detector sums it. If not, it is a statistic as it comes
    kind: StatisticKind = StatisticKind.LIKELIHOOD


Statistic = LikelihoodRatio | FixedThreshold
CHECK = FixedThreshold(kind=StatisticKind.CHECK)

_Reference = TypeVar("_Reference", contravariant=True)
_Rows = TypeVar("_Rows", contravariant=True)
_Prepared = TypeVar("_Prepared", covariant=True)


class Scorer(Protocol[_Reference, _Rows]):
    name: ClassVar[str]
    """An event's `triggered_by`, and its name in docs/method.md."""

    @classmethod
    def fit(cls, reference: _Reference, /) -> Self | None:
        """None if this reference leaves it nothing to watch."""

    @property
    def statistics(self) -> Sequence[Statistic]:
        """One for each column of its increments."""

    def start(self) -> Any:
        """The state of a new detector, or None if it needs none."""

    def score(self, state: Any, rows: _Rows, /) -> Array:
        """Increments (rows, statistics), as float64."""


class FeatureScorer(Protocol[_Reference, _Rows]):
    """A scorer for a series that judges each feature by itself, against limits of its own."""

    name: ClassVar[str]

    @classmethod
    def fit(cls, reference: _Reference, /) -> Self | None: ...

    @property
    def statistics(self) -> Sequence[FixedThreshold]:
        """Those that each feature has. Their thresholds are 1."""

    def start(self) -> Any: ...

    def score(self, state: Any, rows: _Rows, /) -> Array:
        """Increments (rows, features, statistics) as float32."""


class Inputs(Protocol[_Prepared]):
    """The work on each row that an ensemble's scorers share. It is stored as they are."""

    def start(self) -> Any: ...

    def prepare(self, state: Any, block: Block, position: int, seed: int, /) -> _Prepared:
        """From a block of every watched column, `position` rows after `start`."""
