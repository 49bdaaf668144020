"""A profile's ensembles side by side, as one table of increments."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.alarms.cusum import Rules
from nncusum_stream.detection.alarms.episode import Role
from nncusum_stream.detection.expectation.due import Block
from nncusum_stream.detection.methods.ensemble import Ensemble, EnsembleState, Statistics
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.scorers.interface import Limit

MEMORY = "memory"  # the scorer's name


class Scored(NamedTuple):
    increments: Array  # (rows, statistics)
    evidence: list[Array | None]  # each ensemble's


class Panel:
    def __init__(self, ensembles: Sequence[Ensemble], layered: bool, memories: int) -> None:
        """Unless it is `layered`, all the statistics are one source of crossings.

        The last ones are left at 0 for so many of a stream's own `memories`.
        """
        self.ensembles, self._memories = tuple(ensembles), memories
        sources = [source for ensemble in ensembles for source in ensemble.sources]
        sources.append(Statistics(Role.RECURRING, [(MEMORY, Limit())] * memories))
        statistics = [named for source in sources for named in source.named]
        edges = np.cumsum([0, *(len(source.named) for source in sources)])
        self.roles = [source.role for source in sources] if layered else [Role.RECURRING]
        self.rules = Rules(
            thresholds=np.concatenate([*(e.thresholds for e in ensembles), np.ones(memories)]),
            cumulative=np.concatenate(
                [*(e.cumulative for e in ensembles), np.ones(memories, bool)]
            ),
            edges=edges if layered else edges[[0, -1]],
        )
        counts = [len(ensemble.thresholds) for ensemble in ensembles]
        self._columns = [slice(*edges) for edges in pairwise(np.cumsum([0, *counts]))]
        self.first_memory = sum(counts)
        self.source_of = {name: k for k, each in enumerate(sources) for name, _ in each.named}
        # For each statistic:
        self.scorer_names = [name for name, _ in statistics]
        self.ensemble_places = np.repeat(range(len(ensembles)), counts).tolist()
        obeying = [*(ensemble.OBEYS_TOLERANCE for ensemble in ensembles), True]
        self.obeys_tolerance = np.repeat(obeying, [*counts, memories])

    def start(self, index: int, seed: int) -> list[EnsembleState]:
        return [ensemble.start(index, seed) for ensemble in self.ensembles]

    def score(self, states: list[EnsembleState], block: Block, index: int) -> Scored:
        """For a block whose first row has this `index`."""
        increments, evidence = [], []
        for ensemble, state in zip(self.ensembles, states, strict=True):
            scores = ensemble.score(state, block, index)
            increments += scores.increments
            evidence.append(scores.evidence)
        increments.append(np.zeros((len(block.rows), self._memories)))
        return Scored(np.concatenate(increments, 1), evidence)

    def restart(
        self, states: list[EnsembleState], index: int, seed: int, ahead: Block, increments: Array
    ) -> None:
        """Start the ensembles that do so afresh at row `index`.

        The rows from there on were scored `ahead`, so their `increments` are written anew.
        """
        for place, ensemble in enumerate(self.ensembles):
            if ensemble.RESTARTS:
                states[place] = ensemble.start(index, seed)
                if len(increments):
                    anew = ensemble.score(states[place], ahead, index).increments
                    increments[:, self._columns[place]] = np.concatenate(anew, 1)
