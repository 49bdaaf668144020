"""A profile's ensembles side by side, as one table of increments."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from nncusum_stream.detection.methods.ensemble import Ensemble, EnsembleState
from nncusum_stream.detection.numerics.arrays import Array


class Panel:
    """Its arrays have an entry for each statistic."""

    def __init__(self, ensembles: Sequence[Ensemble]) -> None:
        self.ensembles = tuple(ensembles)
        statistics = [named for ensemble in ensembles for named in ensemble.statistics]
        self.scorer_names = [name for name, _ in statistics]
        self.cumulative = np.array([statistic.cumulative for _, statistic in statistics])
        self.thresholds = np.concatenate([ensemble.thresholds for ensemble in ensembles])
        counts = [len(ensemble.thresholds) for ensemble in ensembles]
        self.obeys_tolerance = np.repeat([e.OBEYS_TOLERANCE for e in ensembles], counts)
        self._columns = [slice(*edges) for edges in pairwise(np.cumsum([0, *counts]))]

    def start(self, index: int, seed: int) -> list[EnsembleState]:
        return [ensemble.start(index, seed) for ensemble in self.ensembles]

    def score(self, states: list[EnsembleState], rows: Array, index: int) -> Array:
        """Increments (rows, statistics) for standardised rows, of which the first is `index`."""
        increments = []
        for ensemble, state in zip(self.ensembles, states, strict=True):
            increments += ensemble.score(state, rows, index)
        return np.concatenate(increments, 1)

    def restart(
        self, states: list[EnsembleState], index: int, seed: int, rows: Array, increments: Array
    ) -> None:
        """Start the ensembles that do so afresh at row `index`.

        The `rows` from there on were scored ahead, so their `increments` are written anew.
        """
        for place, ensemble in enumerate(self.ensembles):
            if ensemble.RESTARTS:
                states[place] = ensemble.start(index, seed)
                if len(rows):
                    anew = ensemble.score(states[place], rows, index)
                    increments[:, self._columns[place]] = np.concatenate(anew, 1)
