"""The little preprocessing that the paper's methods get: one scale, no gaps, bounded values."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.methods.ensemble import Ensemble
from nncusum_stream.detection.numerics.arrays import Array, singles
from nncusum_stream.detection.numerics.imputation import donors_from
from nncusum_stream.detection.numerics.sampling import derive_seed, draw, halves
from nncusum_stream.detection.scorers.interface import FitTask

_MAD_TO_SPREAD = 1.4826  # derived: for a normal

# Ours, by judgement: the paper reads raw values, which its heavy-tailed changes would swamp.
_LEAST_SPREAD = 0.3  # in standard deviations, for a feature that is mostly ties
_LARGEST = 6  # in robust spreads


class ScaledRows(NamedTuple):
    """What the paper's methods read."""

    values: Array
    position: int
    seed: int


@dataclass(frozen=True)
class Scaling:
    median: Array
    spread: Array
    training: Array  # one half of the reference, scaled

    def start(self) -> None:
        return None

    def prepare(self, state: None, block: Block, position: int, seed: int) -> ScaledRows:
        """A missing value comes from a random reference row."""
        values = self.scaled(block.rows)
        for i in np.flatnonzero(np.isnan(values).any(1)):
            donor = self.training[draw(seed + 1, position + int(i), 1, len(self.training))[0]]
            np.copyto(values[i], donor, where=np.isnan(values[i]))
        return ScaledRows(values, position, seed)

    def scaled(self, rows: Array) -> Array:
        centred = rows[:, : len(self.median)] - self.median
        return singles(np.clip(centred / self.spread, -_LARGEST, _LARGEST))


class ScaledReference(NamedTuple):
    """What the paper's methods are fitted to."""

    task: FitTask
    rng: np.random.Generator
    scaling: Scaling
    testing: Array  # the other half of the reference


class ScaledMethod(Ensemble):
    """A method of one scorer, which sets its own threshold."""

    INPUTS = Scaling
    FITTING: ClassVar[int]
    """Any number that keeps its seed apart."""

    @classmethod
    def fit(cls, task: FitTask) -> Self:
        if task.dependent:
            task.warn(
                "this method assumes independent rows and will alarm more often than asked:"
                " use the default method"
            )
        rng = np.random.default_rng(derive_seed(task.seed, cls.FITTING))
        median = np.nanmedian(task.rows, 0)
        spread = _MAD_TO_SPREAD * np.nanmedian(np.abs(task.rows - median), 0)
        scaling = Scaling(singles(median), singles(np.maximum(spread, _LEAST_SPREAD)), task.rows)
        scaling = replace(scaling, training=scaling.scaled(donors_from(task.rows, rng)))
        complete = scaling.prepare(None, task.block, 0, derive_seed(task.seed)).values
        training, testing = halves(complete, rng)
        scaling = replace(scaling, training=training)
        return cls.with_own_limits(
            task.columns, scaling, ScaledReference(task, rng, scaling, testing)
        )
