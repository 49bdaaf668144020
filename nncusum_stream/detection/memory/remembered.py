"""One remembered change, and the lesson that it is learned from."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import chdtri

from nncusum_stream.detection.memory.feature_space import CusumParameters, FeatureSpace
from nncusum_stream.detection.memory.log_ratio_model import LogRatioModel
from nncusum_stream.detection.numerics.arrays import Array, singles
from nncusum_stream.detection.numerics.sampling import derive_seed

# All by judgement.
_SURELY_OTHER = 1e-5  # the chance that one input of the same change is taken for another's
_STANDARD_ERRORS = 4
_LEEWAY = 0.35  # a change that comes again may be this much smaller, or larger
_SLACK = 0.15  # spreads, by which any input may differ
_LEAST_PACE = 0.3  # of the lesson's
_LEAST_EVIDENCE = 3  # in log-likelihood
_EARLY_ONSET = 3  # one row in so many, at the start, may be from before the change

_LEARNING = 6  # any number that keeps this seed apart


@dataclass
class TrainingSet:
    index: int  # of the alarm. Its rows are those that follow
    view: str
    blame: dict[str, float]
    capacity: int
    rows: Array  # their inputs so far, in half precision


@dataclass(frozen=True)
class Memory:
    index: int  # of the event that first raised it
    rows: int  # in its lesson
    blame: dict[str, float]  # that event's evidence against each feature
    view: str  # the name of the ensemble whose features it reads
    names: list[str]  # of its inputs
    function: LogRatioModel
    level: Array  # of each input, in the lesson
    spread: Array
    pace: float  # the lesson's mean increment
    cusum_parameters: CusumParameters

    @classmethod
    def learned(
        cls, training_set: TrainingSet, view: FeatureSpace, arl: float, seed: int
    ) -> Self | None:
        rows = singles(training_set.rows)
        rng = np.random.default_rng(derive_seed(seed, _LEARNING, training_set.index))
        if (function := view.learn(rows, training_set.blame, rng)) is None:
            return None
        level = np.median(rows, 0)
        cusum_parameters = view.cusum_parameters(function, level, arl)
        return cls(
            index=training_set.index,
            rows=len(rows),
            blame=training_set.blame,
            view=training_set.view,
            names=view.names,
            function=function,
            level=level,
            spread=np.maximum(np.sqrt(np.mean((rows - level) ** 2, 0)), 1),
            pace=float(cusum_parameters.increments(function(rows)).mean()),
            cusum_parameters=cusum_parameters,
        )

    def increments(self, inputs: Array) -> Array:
        return self.cusum_parameters.increments(self.function(inputs))

    def likeness(self, view: FeatureSpace, inputs: Array) -> float:
        """The evidence that these rows, from a change's onset on, are this change again, or 0.

        g may also rise on another change of the same features, so each input must fit as well.
        """
        evidence = float(self.increments(inputs).sum())
        if evidence < max(_LEAST_EVIDENCE, _LEAST_PACE * self.pace * len(inputs)):
            return 0
        inputs = inputs[len(inputs) // _EARLY_ONSET :]
        count, spread = view.independent_rows(len(inputs)), self.spread
        # A median withstands a stray row, and a mean is the steadier of a few.
        off = np.abs([np.median(inputs, 0) - self.level, inputs.mean(0) - self.level]).min(0)
        allowed = _LEEWAY * np.abs(self.level) + spread * (_SLACK + _STANDARD_ERRORS / count**0.5)
        widest = (1 + _LEEWAY) * spread * np.sqrt(chdtri(count, _SURELY_OTHER) / count)
        return evidence if (off < allowed).all() and (inputs.std(0) < widest).all() else 0

    def carried_to(self, view: FeatureSpace, arl: float) -> Self:
        """For another profile. Its inputs go by name, and its gauge is of the new reference."""
        known = {name: place for place, name in enumerate(self.names)}
        places = np.array([known.get(name, -1) for name in view.names])
        function = self.function.rearranged(places)
        level = singles(np.where(places >= 0, self.level[places], 0))
        spread = singles(np.where(places >= 0, self.spread[places], 1))
        cusum_parameters = view.cusum_parameters(function, level, arl)
        return replace(
            self,
            names=view.names,
            function=function,
            level=level,
            spread=spread,
            cusum_parameters=cusum_parameters,
        )
