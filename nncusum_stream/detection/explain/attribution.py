"""Laying a change at the door of some features, whichever method saw it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nncusum_stream.detection.explain.onset import Cause, locate
from nncusum_stream.detection.numerics.arrays import Array, take_columns
from nncusum_stream.detection.numerics.autocorrelation import correlation_times
from nncusum_stream.detection.numerics.imputation import whiten_with_gaps
from nncusum_stream.detection.numerics.normal_scores import NormalScores, fit_scores, to_scores
from nncusum_stream.detection.numerics.whitening import Whitener, fit_whitener

# Both by judgement.
_LARGEST_SCORE = 20
_MOSTLY_TIES = 0.8


@dataclass(frozen=True)
class Attribution:
    """Some of the reference's columns, as explanations need them."""

    columns: Array  # among the watched ones
    scores: NormalScores
    whitener: Whitener
    roughness: Array  # the mean root of a normal score's step from one row to the next
    correlation_time: Array
    ties: Array  # the share of each feature's values that equal its median

    @classmethod
    def fit(cls, watched: Array, columns: Array, dependent: bool) -> Self:
        rows = take_columns(watched, columns)
        table = fit_scores(rows)
        scores = to_scores(table, rows)
        whitener = fit_whitener(scores)
        ties = (rows == np.nanmedian(rows, 0)).sum(0) / np.isfinite(rows).sum(0)
        scores = np.nan_to_num(scores)
        roughness = np.sqrt(np.abs(np.diff(scores, axis=0))).mean(0)
        times = np.ones(rows.shape[1])
        if dependent:
            times = correlation_times(scores - scores.mean(0)).for_mean.astype(np.float64)
        return cls(columns, table, whitener, roughness, times, ties)

    def normal_scores(self, watched: Array) -> Array:
        return to_scores(self.scores, take_columns(watched, self.columns))

    def explain(self, recent: Array, run_length: int) -> Cause:
        """The change that ends the `recent` rows, which a CUSUM took `run_length` rows to see."""
        scores = np.clip(self.normal_scores(recent), -_LARGEST_SCORE, _LARGEST_SCORE)
        centred = (scores - self.whitener.mean) * self.whitener.scale_in
        whitened = whiten_with_gaps(self.whitener, scores)
        whitened[np.isnan(scores)] = np.nan
        # A rare value is many standard deviations out, but no rarer than its score says.
        mostly_ties = self.ties > _MOSTLY_TIES
        scale = np.where(mostly_ties, 1 / self.whitener.scale_in, 1)
        least_variance = np.where(mostly_ties, 1, self.ties**2)
        return locate(centred * scale, whitened * scale, run_length, least_variance)
