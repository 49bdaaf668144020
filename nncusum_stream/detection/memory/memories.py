"""All that one stream remembers of its changes, and the lesson of the one that it is in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.memory.feature_space import FeatureSpace
from nncusum_stream.detection.memory.independent import IndependentFeatureSpace
from nncusum_stream.detection.memory.remembered import Memory, TrainingSet
from nncusum_stream.detection.memory.series import SeriesFeatureSpace
from nncusum_stream.detection.methods.ensemble import Ensemble
from nncusum_stream.detection.methods.independent import IndependentEnsemble
from nncusum_stream.detection.methods.series import SeriesEnsemble
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.serde.codec import pack, reading, unpack
from nncusum_stream.serde.envelope import UnreadableError
from nncusum_stream.serde.trees import from_tree, to_tree

MOST_MEMORIES = 4  # by judgement. The one that was least lately of use makes room

_SHARE = 0.25
"""Of the false alarms, for all of a stream's memories. The other scorers give up nothing for it:
on the rates, they use less than half of theirs."""

# By judgement.
_FEWEST_ROWS = 40  # in a lesson
_MOST_VALUES = 400_000  # 800 kB of a checkpoint
_BETTER = 1.5  # times as many rows make a lesson worth learning again

FeatureSpaces = Mapping[str, FeatureSpace]


def feature_spaces_of(ensembles: Sequence[Ensemble], names: Sequence[str]) -> FeatureSpaces:
    """By ensemble, for those that can remember. `names` are of all the watched columns."""
    views: dict[str, FeatureSpace] = {}
    for ensemble in ensembles:
        own = [names[column] for column in ensemble.columns]
        if isinstance(ensemble, IndependentEnsemble):
            views[ensemble.name] = IndependentFeatureSpace(ensemble.inputs, own)
        elif isinstance(ensemble, SeriesEnsemble):
            views[ensemble.name] = SeriesFeatureSpace(ensemble.sample, ensemble.columns, own)
    return views


@dataclass
class Memories:
    kept: list[Memory] = field(default_factory=list)  # the most lately of use comes first
    training_set: TrainingSet | None = None
    present: int | None = None  # the index of the one that the stream's change is, if any

    def increments(
        self, views: FeatureSpaces, block: Block, index: int, seed: int, calm: bool
    ) -> Array:
        """(rows, kept), each as a fraction of its threshold. The first row has this `index`.

        During a change only that change's own is heard, which keeps it from recovering too soon.
        """
        increments = np.full((len(block.rows), len(self.kept)), -1.0)
        inputs = cache(lambda name: views[name].inputs(block, index, seed))
        for place, memory in enumerate(self.kept):
            if memory.view in views and (calm or memory.index == self.present):
                own = memory.increments(inputs(memory.view))
                increments[:, place] = own / memory.cusum_parameters.threshold
        return increments

    def most_like(self, views: FeatureSpaces, rows: Block, index: int, seed: int) -> Memory | None:
        """`rows` are from a change's onset on, and the first has this `index`."""
        best, most_evidence = None, 0.0
        for memory in self.kept:
            if view := views.get(memory.view):
                evidence = memory.likeness(view, view.inputs(rows, index, seed))
                if evidence > most_evidence:
                    best, most_evidence = memory, evidence
        return best

    def begin_training_set(
        self, name: str, view: FeatureSpace, index: int, blame: dict[str, float]
    ) -> None:
        width = len(view.names)
        capacity = min(max(_MOST_VALUES // width, _FEWEST_ROWS), view.training_set_rows)
        self.training_set = TrainingSet(
            index, name, blame, capacity, np.zeros((0, width), np.float16)
        )

    def attend(self, views: FeatureSpaces, block: Block, index: int, seed: int) -> None:
        """Add rows to the lesson, as far as it has room. The first has this `index`."""
        if (training_set := self.training_set) and (
            room := training_set.capacity - len(training_set.rows)
        ):
            inputs = views[training_set.view].inputs(block.part(slice(room)), index, seed)
            training_set.rows = np.vstack([training_set.rows, inputs.astype(np.float16)])

    @property
    def training_set_is_full(self) -> bool:
        return (
            self.training_set is not None
            and len(self.training_set.rows) == self.training_set.capacity
        )

    def learn(self, views: FeatureSpaces, last_shown: int, arl: float, seed: int) -> None:
        """End the lesson, and learn from its rows up to the one in which the change last showed."""
        training_set, self.training_set = self.training_set, None
        if training_set is None:
            return
        training_set.rows = training_set.rows[: max(last_shown - training_set.index, 0)]
        known = latest = next((m for m in self.kept if m.index == self.present), None)
        worthwhile = len(training_set.rows) >= max(
            _FEWEST_ROWS, _BETTER * known.rows if known else 0
        )
        if worthwhile and (
            learned := Memory.learned(training_set, views[training_set.view], _own(arl), seed)
        ):
            latest = replace(learned, index=known.index) if known else learned
        if latest:
            others = [memory for memory in self.kept if memory is not known]
            self.kept, self.present = [latest, *others][:MOST_MEMORIES], latest.index

    def carried_to(self, views: FeatureSpaces, arl: float) -> "Memories":
        """For another profile. One whose kind of features that lacks is kept, and is silent."""
        return Memories(
            [m.carried_to(views[m.view], _own(arl)) if m.view in views else m for m in self.kept]
        )

    def to_bytes(self) -> bytes:
        return pack("memories", to_tree(Memories(self.kept))) if self.kept else b""

    @classmethod
    def from_bytes(cls, data: bytes, views: FeatureSpaces, arl: float) -> "Memories":
        """Whichever profile they were learned with."""
        with reading("memories"):
            stored = from_tree(cls, unpack("memories", data))
            stored.check({})
            return stored.carried_to(views, arl)

    def check(self, views: FeatureSpaces) -> None:
        """Raises `UnreadableError` unless what was stored fits these views."""
        fits = len(self.kept) <= MOST_MEMORIES and all(
            memory.function.has_width(len(memory.names))
            and (memory.view not in views or memory.names == views[memory.view].names)
            for memory in self.kept
        )
        if not fits:
            raise UnreadableError("the stored memories do not fit their profile")


def _own(arl: float) -> float:
    """The ARL of one memory."""
    return arl * MOST_MEMORIES / _SHARE
