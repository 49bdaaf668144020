"""All that one stream remembers of its changes, and the lesson of the one that it is in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from nncusum_stream.detection.expectation.due import Block
from nncusum_stream.detection.memory.independent import IndependentView
from nncusum_stream.detection.memory.remembered import Lesson, Memory
from nncusum_stream.detection.memory.series import SeriesView
from nncusum_stream.detection.memory.views import View
from nncusum_stream.detection.methods.ensemble import Ensemble
from nncusum_stream.detection.methods.independent import Independent
from nncusum_stream.detection.methods.series import Series
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.storage.codec import pack, reading, unpack
from nncusum_stream.detection.storage.envelope import UnreadableError
from nncusum_stream.detection.storage.trees import from_tree, to_tree

MOST_MEMORIES = 4  # by judgement. The one that was least lately of use makes room

_SHARE = 0.25
"""Of the false alarms, for all of a stream's memories. The other scorers give up nothing for it:
on the rates, they use less than half of theirs."""

# By judgement.
_FEWEST_ROWS = 40  # in a lesson
_MOST_VALUES = 400_000  # 800 kB of a checkpoint
_BETTER = 1.5  # times as many rows make a lesson worth learning again

Views = Mapping[str, View]


def views_of(ensembles: Sequence[Ensemble], names: Sequence[str]) -> Views:
    """By ensemble, for those that can remember. `names` are of all the watched columns."""
    views: dict[str, View] = {}
    for ensemble in ensembles:
        own = [names[column] for column in ensemble.columns]
        if isinstance(ensemble, Independent):
            views[ensemble.name] = IndependentView(ensemble.inputs, own)
        elif isinstance(ensemble, Series):
            views[ensemble.name] = SeriesView(ensemble.sample, ensemble.columns, own)
    return views


@dataclass
class Memories:
    kept: list[Memory] = field(default_factory=list)  # the most lately of use comes first
    lesson: Lesson | None = None
    present: int | None = None  # the index of the one that the stream's change is, if any

    def increments(self, views: Views, block: Block, index: int, seed: int, calm: bool) -> Array:
        """(rows, kept), each as a fraction of its threshold. The first row has this `index`.

        During a change only that change's own is heard, which keeps it from recovering too soon.
        """
        increments = np.full((len(block.rows), len(self.kept)), -1.0)
        inputs = cache(lambda name: views[name].inputs(block, index, seed))
        for place, memory in enumerate(self.kept):
            if memory.view in views and (calm or memory.index == self.present):
                own = memory.increments(inputs(memory.view))
                increments[:, place] = own / memory.gauge.threshold
        return increments

    def most_like(self, views: Views, rows: Block, index: int, seed: int) -> Memory | None:
        """`rows` are from a change's onset on, and the first has this `index`."""
        best, most_evidence = None, 0.0
        for memory in self.kept:
            if view := views.get(memory.view):
                evidence = memory.likeness(view, view.inputs(rows, index, seed))
                if evidence > most_evidence:
                    best, most_evidence = memory, evidence
        return best

    def begin_lesson(self, name: str, view: View, index: int, blame: dict[str, float]) -> None:
        width = len(view.names)
        capacity = min(max(_MOST_VALUES // width, _FEWEST_ROWS), view.lesson_rows)
        self.lesson = Lesson(index, name, blame, capacity, np.zeros((0, width), np.float16))

    def attend(self, views: Views, block: Block, index: int, seed: int) -> None:
        """Add rows to the lesson, as far as it has room. The first has this `index`."""
        if (lesson := self.lesson) and (room := lesson.capacity - len(lesson.rows)):
            inputs = views[lesson.view].inputs(block.part(slice(room)), index, seed)
            lesson.rows = np.vstack([lesson.rows, inputs.astype(np.float16)])

    @property
    def lesson_is_full(self) -> bool:
        return self.lesson is not None and len(self.lesson.rows) == self.lesson.capacity

    def learn(self, views: Views, last_shown: int, arl: float, seed: int) -> None:
        """End the lesson, and learn from its rows up to the one in which the change last showed."""
        lesson, self.lesson = self.lesson, None
        if lesson is None:
            return
        lesson.rows = lesson.rows[: max(last_shown - lesson.index, 0)]
        known = latest = next((m for m in self.kept if m.index == self.present), None)
        worthwhile = len(lesson.rows) >= max(_FEWEST_ROWS, _BETTER * known.rows if known else 0)
        if worthwhile and (learned := Memory.learned(lesson, views[lesson.view], _own(arl), seed)):
            latest = replace(learned, index=known.index) if known else learned
        if latest:
            others = [memory for memory in self.kept if memory is not known]
            self.kept, self.present = [latest, *others][:MOST_MEMORIES], latest.index

    def carried_to(self, views: Views, arl: float) -> "Memories":
        """For another profile. One whose kind of features that lacks is kept, and is silent."""
        return Memories(
            [m.carried_to(views[m.view], _own(arl)) if m.view in views else m for m in self.kept]
        )

    def to_bytes(self) -> bytes:
        return pack("memories", to_tree(Memories(self.kept))) if self.kept else b""

    @classmethod
    def from_bytes(cls, data: bytes, views: Views, arl: float) -> "Memories":
        """Whichever profile they were learned with."""
        with reading("memories"):
            stored = from_tree(cls, unpack("memories", data))
            stored.check({})
            return stored.carried_to(views, arl)

    def check(self, views: Views) -> None:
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
