"""An ensemble: scorers that read the same inputs, with a threshold for each of their statistics."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from nncusum_stream.detection.alarms.onset import Cause
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.sampling import derive_seed
from nncusum_stream.detection.scorers.interface import Inputs, Scorer, Statistic
from nncusum_stream.detection.storage.trees import Tree, from_tree, to_tree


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


@dataclass(frozen=True)
class Ensemble:
    """A subclass lists its scorers, and has a class method `fit`. It never changes once fitted."""

    name: ClassVar[str]
    INPUTS: ClassVar[type[Inputs[Any]]]
    SCORERS: ClassVar[Sequence[type[Scorer[Any, Any]]]]
    OPTIONS: ClassVar[type] = NetworkOptions
    """A dataclass of the keyword arguments that `calibrate` passes on."""
    RESTARTS: ClassVar[bool] = True
    """Whether a recovery wipes its state. What was learned during a change would only mislead."""
    OBEYS_TOLERANCE: ClassVar[bool] = True

    inputs: Any
    scorers: tuple[Any, ...]
    thresholds: Array

    @classmethod
    def fit_scorers(cls, reference: Any) -> tuple[Any, ...]:
        fitted = (kind.fit(reference) for kind in cls.SCORERS)
        return tuple(scorer for scorer in fitted if scorer is not None)

    @classmethod
    def with_own_limits(cls, inputs: Any, reference: Any) -> Self:
        """For scorers whose statistics are each a `Limit`."""
        scorers = cls.fit_scorers(reference)
        limits = [limit.threshold for scorer in scorers for limit in scorer.statistics]
        return cls(inputs, scorers, np.array(limits, float))

    @property
    def statistics(self) -> list[tuple[str, Statistic]]:
        """Each with its scorer's name, in the order of the increments' columns."""
        return [(s.name, statistic) for s in self.scorers for statistic in s.statistics]

    def start(self, index: int, seed: int) -> EnsembleState:
        scorers = [scorer.start() for scorer in self.scorers]
        return EnsembleState(index, derive_seed(seed, index), self.inputs.start(), scorers)

    def score(self, state: EnsembleState, rows: Array, index: int) -> list[Array]:
        """Each scorer's increments for standardised rows, of which the first is row `index`."""
        prepared = self.inputs.prepare(state.inputs, rows, index - state.started, state.seed)
        return self.score_prepared(state, prepared)

    def score_prepared(self, state: EnsembleState, prepared: Any) -> list[Array]:
        running = zip(self.scorers, state.scorers, strict=True)
        return [scorer.score(own, prepared) for scorer, own in running]

    def explain(self, recent: Array, run_length: int) -> Cause | None:
        """The change that ends the `recent` rows. None leaves that to `Attribution`."""
        return None

    def to_tree(self) -> Tree:
        return {
            "name": self.name,
            "inputs": to_tree(self.inputs),
            "scorers": [[scorer.name, to_tree(scorer)] for scorer in self.scorers],
            "thresholds": self.thresholds,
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
        return cls(inputs, scorers, tree["thresholds"])
