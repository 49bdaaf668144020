"""An ensemble: scorers that read the same inputs, with a threshold for each of their statistics."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.explain.onset import Cause, CrossingContext
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.sampling import derive_seed
from nncusum_stream.detection.scorers.interface import FeatureScorer, Inputs, Scorer, Statistic
from nncusum_stream.serde.trees import Tree, from_tree, supplied, to_tree


@dataclass(frozen=True)
class NetworkOptions:
    """Those of the default method."""

    network: Any = None


@dataclass
class EnsembleState:
    started: int  # the index of its first row
    seed: int  # for its draws since then
    inputs: Any
    scorers: list[Any]


class AlarmSource(NamedTuple):
    """Statistics that have one episode between them, with their scorers' names."""

    named: Sequence[tuple[str, Statistic]]
    column: int = -1  # the one that they watch, if not the whole row
    correlation_time: float = 1.0  # of that column, in readings
    reading_gap: float = 1.0  # rows from one of its readings to the next
    is_held: bool = False
    has_states: bool = False


@dataclass(frozen=True)
class Ensemble:
    """A subclass lists its scorers, and has a class method `fit`. It never changes once fitted."""

    name: ClassVar[str]
    INPUTS: ClassVar[type[Inputs[Any]]]
    SCORERS: ClassVar[Sequence[type[Scorer[Any, Any] | FeatureScorer[Any, Any]]]]
    OPTIONS: ClassVar[type] = NetworkOptions
    """A dataclass of the keyword arguments that `calibrate` passes on."""
    RESTARTS: ClassVar[bool] = True
    """Whether a recovery wipes its state. What was learned during a change would only mislead."""
    OBEYS_TOLERANCE: ClassVar[bool] = True

    columns: Array  # the watched columns that it reads
    thresholds: Array
    inputs: Any = supplied()
    scorers: tuple[Any, ...] = supplied()

    @classmethod
    def fit_scorers(cls, reference: Any) -> tuple[Any, ...]:
        fitted = (kind.fit(reference) for kind in cls.SCORERS)
        return tuple(scorer for scorer in fitted if scorer is not None)

    @classmethod
    def with_own_limits(cls, columns: Array, inputs: Any, reference: Any) -> Self:
        """For scorers whose statistics are each a `Limit`."""
        scorers = cls.fit_scorers(reference)
        limits = [limit.threshold for scorer in scorers for limit in scorer.statistics]
        return cls(columns, np.array(limits, float), inputs, scorers)

    @property
    def sources(self) -> list[AlarmSource]:
        return [
            AlarmSource([(s.name, statistic) for s in self.scorers for statistic in s.statistics])
        ]

    def start(self, index: int, seed: int) -> EnsembleState:
        scorers = [scorer.start() for scorer in self.scorers]
        return EnsembleState(index, derive_seed(seed, index), self.inputs.start(), scorers)

    def score(self, state: EnsembleState, block: Block, index: int) -> list[Array]:
        """Increments (rows, some statistics) in the order of `sources`, from row `index` on."""
        prepared = self.inputs.prepare(state.inputs, block, index - state.started, state.seed)
        return self.score_prepared(state, prepared)

    def score_prepared(self, state: EnsembleState, prepared: Any) -> list[Array]:
        running = zip(self.scorers, state.scorers, strict=True)
        return [scorer.score(own, prepared) for scorer, own in running]

    def explain(self, alarm: CrossingContext) -> Cause | None:
        """With evidence for each of its `columns`. None leaves that to `Attribution`."""
        return None

    def to_tree(self) -> Tree:
        return {
            **to_tree(self),
            "name": self.name,
            "inputs": to_tree(self.inputs),
            "scorers": [[scorer.name, to_tree(scorer)] for scorer in self.scorers],
        }

    @classmethod
    def from_tree(cls, tree: Tree, options: Any) -> Self:
        """It has the scorers that it was stored with, whatever has joined the list since."""
        kinds = {kind.name: kind for kind in cls.SCORERS}
        inputs = from_tree(cls.INPUTS, tree["inputs"])
        scorers = tuple(
            from_tree(kinds[name], fitted, inputs=inputs, options=options)
            for name, fitted in tree["scorers"]
        )
        return from_tree(cls, tree, inputs=inputs, scorers=scorers)
