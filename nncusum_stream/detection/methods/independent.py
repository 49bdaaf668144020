"""The default method on independent features: NN-CUSUM that tests each row, then learns from it."""

from dataclasses import replace
from typing import Self

import numpy as np

from nncusum_stream.detection.explain.onset import Cause, CrossingContext
from nncusum_stream.detection.lifecycle.thresholds import martingale_threshold
from nncusum_stream.detection.methods.ensemble import Ensemble
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.sampling import derive_seed
from nncusum_stream.detection.scorers.independent.bends import IndependentCurves
from nncusum_stream.detection.scorers.independent.correlations import Correlations
from nncusum_stream.detection.scorers.independent.extremes import Extremes
from nncusum_stream.detection.scorers.independent.marginals import Marginals
from nncusum_stream.detection.scorers.independent.minority import Minority
from nncusum_stream.detection.scorers.independent.network import Network
from nncusum_stream.detection.scorers.independent.pool import IndependentReference, SplitReference
from nncusum_stream.detection.scorers.independent.summaries import Summaries
from nncusum_stream.detection.scorers.interface import FitTask, LikelihoodRatio

_FITTING, _SIMULATING = 2, 3  # any numbers that keep the seeds of these apart

# By judgement. Either way that is twenty or more of the longest memory that the pool allows.
_PASSES = 20  # through the pool, in a simulation
_SIMULATED_ROWS = 4000, 30_000  # the fewest and the most
_BLOCK = 1000

# Chosen on the rates: a memory near the size of the pool would learn its sampling error.
_MEMORIES_PER_POOL = 2
_ALWAYS_SAFE_MEMORY = 200


class IndependentEnsemble(Ensemble):
    name = "independent"
    INPUTS = SplitReference
    SCORERS = (
        Network,
        Correlations,
        Marginals,
        Summaries,
        Extremes,
        Minority,
        IndependentCurves,
    )

    @classmethod
    def fit(cls, task: FitTask) -> Self:
        rng = np.random.default_rng(derive_seed(task.seed, _FITTING))
        pool = SplitReference.fit(task, rng)
        scorers = cls.fit_scorers(IndependentReference(pool, task.options, rng))
        unlimited = cls(task.columns, np.zeros(0), pool, scorers)
        increments = unlimited._simulate(task, rng)
        return replace(unlimited, thresholds=unlimited._share_out(increments, task.arl))

    def explain(self, alarm: CrossingContext) -> Cause | None:
        """Only `bends` knows more than `Attribution`, which cannot see a curve."""
        for scorer in self.scorers:
            if isinstance(scorer, IndependentCurves) and scorer.name == alarm.scorer:
                rows = self.inputs.prepare(
                    None, alarm.recent.part(slice(-alarm.run_length, None)), 0, 0
                )
                return Cause(alarm.run_length, scorer.evidence(rows))
        return None

    def _simulate(self, task: FitTask, rng: np.random.Generator) -> Array:
        """Increments (rows, statistics) on a normal stream, drawn from the pool."""
        pool: SplitReference = self.inputs
        state, seed, blocks = self.start(0, 0), derive_seed(task.seed, _SIMULATING), []
        count = np.clip(_PASSES * pool.size, *_SIMULATED_ROWS)
        for position in range(0, count, _BLOCK):
            scores = pool.testing_scores[rng.integers(pool.size, size=_BLOCK)]
            rows = pool.from_scores(scores, position, seed, from_pool=True)
            blocks.append(np.hstack(self.score_prepared(state, rows)))
            task.progress(position / count)
        return np.vstack(blocks)

    def _share_out(self, increments: Array, arl: float) -> Array:
        """Each statistic's threshold, for its share of one false alarm in `arl` rows."""
        statistics = [statistic for scorer in self.scorers for statistic in scorer.statistics]
        shares = sum(s.share for s in statistics if isinstance(s, LikelihoodRatio))
        longest_memory = max(self.inputs.size / _MEMORIES_PER_POOL, _ALWAYS_SAFE_MEMORY)
        thresholds = []
        for statistic, series in zip(statistics, increments.T, strict=True):
            if not isinstance(statistic, LikelihoodRatio):
                thresholds.append(statistic.threshold)
            elif statistic.memory and statistic.memory > longest_memory:
                thresholds.append(np.inf)
            else:
                own_arl = arl * shares / statistic.share
                thresholds.append(martingale_threshold(series, own_arl, statistic.memory))
        return np.array(thresholds)
