"""The inputs of the scorers for independent rows, and the reference pool that they compare with.

One half of the reference shapes the inputs and is trained on. The other half is only ever
compared with, so a normal row from the stream is exchangeable with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.learners.increments import Normaliser
from nncusum_stream.detection.learners.strides import Outputs, bounded
from nncusum_stream.detection.numerics.arrays import Array, kernel, most, take_columns
from nncusum_stream.detection.numerics.imputation import donors_from, fill
from nncusum_stream.detection.numerics.normal_scores import NormalScores, fit_scores, to_scores
from nncusum_stream.detection.numerics.sampling import halves
from nncusum_stream.detection.numerics.whitening import Whitener, fit_whitener, whiten
from nncusum_stream.detection.scorers.interface import FitTask, LikelihoodRatio

SUMMARIES = 7
DISTANCE = 5  # the place of the Mahalanobis distance among them

# Chosen on the ten changes.
_FEATURE_RIDGE, _SUMMARY_RIDGE = 0.01, 0.3
_TAIL = 0.5  # the normal score at which a tail begins
_LEAK = 0.03  # per memory, so that old evidence does not linger

# Chosen on the rates, with skewed references of 400 rows.
_SMALL_POOL_MARGIN = 25  # over the pool's size, where it is too small to be near normal
_ROWS_PER_ODDS = 50


class PreparedRows(NamedTuple):
    """What these scorers read. Each array has a line for each row."""

    scores: Array  # the features' normal scores
    whitened: Array  # those with gaps filled and correlation removed
    summaries: Array  # see `summarise`
    whitened_summaries: Array
    position: int  # of the first row, since the scorers started
    seed: int
    from_pool: bool  # the pool's own rows have none of its sampling error


@dataclass(frozen=True)
class Transform:
    """To normal scores, and from those to uncorrelated ones."""

    scores: NormalScores
    whitener: Whitener

    @classmethod
    def fit(cls, rows: Array, ridge: float) -> Self:
        scores = fit_scores(rows)
        return cls(scores, fit_whitener(to_scores(scores, rows), ridge))


@dataclass(frozen=True)
class SplitReference:
    columns: Array  # among the watched ones
    features: Transform
    summaries: Transform
    training_scores: Array
    testing_scores: Array

    @classmethod
    def fit(cls, task: FitTask, rng: np.random.Generator) -> Self:
        training, testing = halves(task.rows, rng)
        features = Transform.fit(training, _FEATURE_RIDGE)

        def filled_scores(half: Array) -> Array:
            scores = to_scores(features.scores, half)
            return fill(features.whitener, donors_from(scores, rng), scores, 0, task.seed)

        training, testing = filled_scores(training), filled_scores(testing)
        summaries = summarise(training, whiten(features.whitener, training))
        return cls(
            task.columns, features, Transform.fit(summaries, _SUMMARY_RIDGE), training, testing
        )

    @cached_property
    def training(self) -> PreparedRows:
        return self.from_scores(self.training_scores, 0, 0, from_pool=True)

    @cached_property
    def testing(self) -> PreparedRows:
        return self.from_scores(self.testing_scores, 0, 0, from_pool=True)

    @property
    def size(self) -> int:
        """The rows in each half."""
        return len(self.testing_scores)

    def start(self) -> None:
        return None

    def prepare(self, state: None, block: Block, position: int, seed: int) -> PreparedRows:
        scores = to_scores(self.features.scores, take_columns(block.rows, self.columns))
        filled = fill(self.features.whitener, self.testing_scores, scores, position, seed)
        return self.from_scores(filled, position, seed, from_pool=False)._replace(scores=scores)

    def from_scores(self, scores: Array, position: int, seed: int, from_pool: bool) -> PreparedRows:
        whitened = whiten(self.features.whitener, scores)
        summaries = summarise(scores, whitened)
        summary_scores = bounded(to_scores(self.summaries.scores, summaries))
        whitened_summaries = bounded(whiten(self.summaries.whitener, summary_scores))
        return PreparedRows(
            scores, bounded(whitened), summaries, whitened_summaries, position, seed, from_pool
        )

    def log_ratios(
        self, normaliser: Normaliser, outputs: Outputs, rows: PreparedRows, leaks: Array
    ) -> Array:
        """A learner's increments, less a margin for the pool's error, capped, and less a leak."""
        margin = 0.0 if rows.from_pool else self._margin
        return normaliser.log_ratios(outputs, rows.position, margin, self.largest_step, leaks)

    @cached_property
    def _margin(self) -> float:
        """One standard error of the pool's mean, and more where the pool is small."""
        return float(self.size**-0.5 + _SMALL_POOL_MARGIN / self.size)

    @cached_property
    def largest_step(self) -> float:
        """A small pool lacks the rare rows of its own distribution, so no row may count much."""
        return float(np.log(1 + self.size / _ROWS_PER_ODDS))


class IndependentReference(NamedTuple):
    """What these scorers are fitted to."""

    pool: SplitReference
    options: Any
    rng: np.random.Generator


def leaks_of(statistics: Sequence[LikelihoodRatio]) -> Array:
    """What each of a learner's sums loses in every row."""
    return np.array([_LEAK / (statistic.memory or np.inf) for statistic in statistics])


@kernel
def summarise(scores: Array, whitened: Array) -> Array:
    """Per row: its sum, the sum's size, its sum of squares, the weight of its lower and of its
    upper tail, its squared Mahalanobis distance, and its largest whitened value."""
    out = np.empty((len(scores), SUMMARIES), np.float32)
    zero, tail = np.float32(0), np.float32(_TAIL)
    for i in range(len(scores)):
        total = squares = lower = upper = distance = largest = zero
        for j in range(scores.shape[1]):
            score = scores[i, j]
            total += score
            squares += score * score
            lower += most(-score - tail, zero)
            upper += most(score - tail, zero)
            distance += whitened[i, j] * whitened[i, j]
        for j in range(scores.shape[1]):
            largest = most(largest, abs(whitened[i, j]))
        for k, value in enumerate((total, abs(total), squares, lower, upper, distance, largest)):
            out[i, k] = value
    return out
