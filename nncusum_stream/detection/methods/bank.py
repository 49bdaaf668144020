"""A profile's ensembles side by side, as one table of increments."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.lifecycle.cusum import StatisticSpecs
from nncusum_stream.detection.methods.ensemble import AlarmSource, Ensemble, EnsembleState
from nncusum_stream.detection.methods.independent import IndependentEnsemble
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.scorers.interface import FixedThreshold

MEMORY = "memory"  # the scorer's name


class ScorerBank:
    """After the ensembles' sources come three whose increments the detector writes in.

    They are the stream's memories, the copy of the independent scorers that runs during a change,
    and an inherited change, which has no statistic.
    """

    def __init__(self, ensembles: Sequence[Ensemble], memories: int) -> None:
        self.ensembles = tuple(ensembles)
        copied = [each for each in ensembles if isinstance(each, IndependentEnsemble)]
        sources = [source for ensemble in ensembles for source in ensemble.sources]
        self.memory, self.unaffected = len(sources), len(sources) + 1
        sources.append(AlarmSource([(MEMORY, FixedThreshold(cumulative=True))] * memories))
        sources += [copied[0].sources[0] if copied else AlarmSource([]), AlarmSource([])]
        statistics = [statistic for source in sources for _, statistic in source.named]
        thresholds = [each.thresholds for each in ensembles]
        thresholds += [np.ones(memories), *(each.thresholds for each in copied)]
        self.specs = StatisticSpecs(
            thresholds=np.concatenate(thresholds),
            cumulative=np.array([statistic.cumulative for statistic in statistics]),
            kinds=np.array([statistic.kind for statistic in statistics], np.int64),
            edges=np.cumsum([0, *(len(source.named) for source in sources)]),
            columns=np.array([source.column for source in sources]),
            correlation_times=np.array([source.correlation_time for source in sources]),
            reading_gaps=np.array([source.reading_gap for source in sources]),
            is_held=np.array([source.is_held for source in sources]),
            has_states=np.array([source.has_states for source in sources]),
        )
        self.scorer_names = [name for source in sources for name, _ in source.named]
        """For each statistic."""
        self.ensemble_of = [each for each in ensembles for _ in each.sources]
        """For each of their sources."""
        counts = [len(ensemble.thresholds) for ensemble in ensembles]
        self._places = [slice(*edges) for edges in pairwise(np.cumsum([0, *counts]))]

    def statistics_of(self, source: int) -> slice:
        return slice(*self.specs.edges[source : source + 2])

    def source_of(self, scorer: str) -> int:
        """The first that has this scorer."""
        statistic = self.scorer_names.index(scorer)
        return int(np.searchsorted(self.specs.edges, statistic, "right")) - 1

    def start(self, index: int, seed: int) -> list[EnsembleState]:
        return [ensemble.start(index, seed) for ensemble in self.ensembles]

    def score(self, states: list[EnsembleState], block: Block, index: int) -> Array:
        """Increments (rows, statistics), for a block whose first row has this `index`."""
        increments = []
        for ensemble, state in zip(self.ensembles, states, strict=True):
            increments += ensemble.score(state, block, index)
        unwritten = len(self.scorer_names) - self._places[-1].stop
        return np.concatenate([*increments, np.zeros((len(block.rows), unwritten))], 1)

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
                    anew = ensemble.score(states[place], ahead, index)
                    increments[:, self._places[place]] = np.concatenate(anew, 1)

    def may_cross(self, blamable: Array) -> Array:
        """(rows, sources), from flags (rows, varying columns) for what a tolerance lets through."""
        may_cross = np.ones((len(blamable), len(self.specs.columns)), bool)
        may_cross[:, self.memory :] = blamable.any(1, keepdims=True)
        for source, ensemble in enumerate(self.ensemble_of):
            if (column := self.specs.columns[source]) >= 0:
                may_cross[:, source] = blamable[:, column]
            elif ensemble.OBEYS_TOLERANCE:
                may_cross[:, source] = blamable[:, ensemble.columns].any(1)
        return may_cross
