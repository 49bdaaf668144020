"""The reference as explanations need it, whatever the method."""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.arrays import Array
from nncusum_stream.detection.codec import Tree
from nncusum_stream.detection.dependence import correlation_times
from nncusum_stream.detection.explanation import locate
from nncusum_stream.detection.further import further_change
from nncusum_stream.detection.scores import NormalScores, fit_scores, to_scores
from nncusum_stream.detection.whitening import Whitener, fill, fit_whitener, whiten


class Baseline(NamedTuple):
    scores: NormalScores
    whitener: Whitener
    roughness: Array  # the mean root of a normal score's step from one row to the next
    correlation_time: Array
    ties: Array  # the share of each feature's values that equal its median

    @classmethod
    def fit(cls, rows: Array, dependent: bool) -> "Baseline":
        scores = fit_scores(rows)
        normal = to_scores(scores, rows)
        whitener = fit_whitener(normal)
        ties = (rows == np.nanmedian(rows, 0)).sum(0) / np.isfinite(rows).sum(0)
        normal = np.nan_to_num(normal)
        times = np.ones(rows.shape[1])
        if dependent:
            times = correlation_times(normal - normal.mean(0))[0].astype(np.float64)
        return cls(scores, whitener, np.sqrt(np.abs(np.diff(normal, axis=0))).mean(0), times, ties)

    @classmethod
    def load(cls, tree: Tree) -> "Baseline":
        parts = NormalScores(**tree["scores"]), Whitener(**tree["whitener"])
        return cls(*parts, tree["roughness"], tree["correlation_time"], tree["ties"])

    def tree(self) -> Tree:
        parts = {"scores": self.scores._asdict(), "whitener": self.whitener._asdict()}
        return {**self._asdict(), **parts}

    def locate(self, recent: Array, climb: int) -> tuple[int, Array]:
        """The length of the change that ends the `recent` rows, and each feature's evidence."""
        scores = np.clip(to_scores(self.scores, recent), -20, 20)
        whitened = whiten(
            self.whitener, fill(self.whitener, self.whitener.mean[None], scores, 0, 0)
        )
        centred = (scores - self.whitener.mean) * self.whitener.scale_in
        whitened[np.isnan(scores)] = np.nan
        # A rare value is many standard deviations out, but no rarer than its score says.
        quiet = self.ties > 0.8
        scale = np.where(quiet, 1 / self.whitener.scale_in, 1)
        return locate(centred * scale, whitened * scale, climb, np.where(quiet, 1, self.ties**2))

    def further_change(self, since_alarm: Array, arl: float) -> tuple[int, Array] | None:
        scores = to_scores(self.scores, since_alarm)
        return further_change(scores, self.roughness, self.correlation_time, arl)
