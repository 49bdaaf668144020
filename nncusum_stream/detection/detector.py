"""One stream's detector: rows in, events out."""

from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from nncusum_stream.detection.alarms.cusum import Crossing, Cusums
from nncusum_stream.detection.alarms.episode import SHORTEST_PATIENCE
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.expectation.due import Block
from nncusum_stream.detection.fields.given import as_table
from nncusum_stream.detection.memory.memories import Memories
from nncusum_stream.detection.methods.panel import Scored
from nncusum_stream.detection.model import Model
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.sampling import checked_seed
from nncusum_stream.detection.preprocessing.tables import Table
from nncusum_stream.detection.running import deciding
from nncusum_stream.detection.running.adaptation import Adaptation
from nncusum_stream.detection.running.state import State
from nncusum_stream.detection.storage.trees import array_bytes, to_tree

_BLOCK = 250
"""Rows scored in one go. By judgement: enough to hide Python's cost, and within a `History`."""

_PIECE = SHORTEST_PATIENCE
"""Rows judged in one go during a change. Derived: a crossing within them puts the recovery at
least this far off, so a recovery can only fall on the last."""


@lru_cache(2 * _BLOCK)
def _all_true(*shape: int) -> Array:
    """Shared, so never to be written to."""
    return np.ones(shape, bool)


class Trace(NamedTuple):
    events: list[Event]
    ratios: Array  # each row's statistic as a fraction of the threshold
    views: Array | None = None  # (rows, 3, features), as `Describer.views` gives them


class Detector:
    """Made by a `Profile`. Use it from one thread at a time.

    Its events depend only on the profile, the seed, the rows and their times.
    """

    def __init__(
        self, model: Model, seed: int, count: int = 0, changed: bool = False, memories: bytes = b""
    ) -> None:
        self._origin = model
        self._state = State.start(model, checked_seed(seed), count)
        if changed:
            self._state.episodes.inherit(count - 1)
        if memories:
            self._state.memories = Memories.from_bytes(memories, model.views, model.recipe.arl)

    @property
    def count(self) -> int:
        """How many rows it has read."""
        return self._state.history.count

    @property
    def changed(self) -> bool:
        """Whether a change has been raised and has not ended."""
        return self._state.episodes.alarmed is not None

    @property
    def statistic(self) -> float:
        """Of the scorer that is nearest to its own threshold, on the scale of `threshold`."""
        return self._state.ratio * self.threshold

    @property
    def threshold(self) -> float:
        return self._state.model.threshold

    @property
    def nbytes(self) -> int:
        """The memory that its own arrays take."""
        return array_bytes(to_tree([self._state, self._state.remainder, self._state.memories]))

    @property
    def memories(self) -> bytes:
        """The changes that it remembers, for `Profile.take_over`. Empty if there are none."""
        return self._state.memories.to_bytes()

    def to_bytes(self) -> bytes:
        """The whole state, for `Profile.restore`."""
        return self._state.to_bytes(self._origin)

    @classmethod
    def from_bytes(cls, model: Model, data: bytes) -> Self:
        detector = cls.__new__(cls)
        detector._origin, detector._state = model, State.from_bytes(model, data)
        return detector

    def update(self, rows: Any, times: Any = None) -> list[Event]:
        """Read one row or many, and return the events they raise.

        Rows are arrays, data frames or mappings of names to values; NaN or None is missing.
        `times` are datetimes or Unix times; by default a frame's time column or index.
        If any is malformed, `ValueError` is raised and none has been read.
        """
        return self.trace(rows, times).events

    def trace(self, rows: Any, times: Any = None, with_views: bool = False) -> Trace:
        """As `update`, with each row's statistic too, and on request what a chart needs."""
        return self.read(as_table(rows, self._origin.row_layout, self.count, times), with_views)

    def read(self, table: Table, with_views: bool = False) -> Trace:
        """As `trace`, for contiguous float64 rows that are known to fit."""
        count, width = table.values.shape
        trace = Trace([], np.empty(count), np.empty((count, 3, width)) if with_views else None)
        done = 0
        while done < count:
            raw = table.part(slice(done, done + _BLOCK))
            block = self._preprocess(raw)
            if trace.views is not None:
                trace.views[done : done + _BLOCK] = self._state.model.describer.views(block)
            done += self._read(raw, block, trace.ratios[done:], trace.events)
        return trace

    def recent(self) -> Array:
        """The `Trace.views` of the last few hundred rows."""
        state, model = self._state, self._state.model
        return model.describer.views(state.history.up_to(self.count - 1, model.expectation))

    def _preprocess(self, raw: Table) -> Block:
        state, model = self._state, self._state.model
        standardised = model.columns.standardise(state.columns, raw.values)
        return model.expectation.judge(state.expectation, standardised, raw.times)

    def _read(self, raw: Table, block: Block, ratios: Array, events: list[Event]) -> int:
        """Read all the rows, or those up to an adaptation. Returns how many."""
        state, model = self._state, self._state.model

        # Score the whole block.
        scored = model.panel.score(state.scorers, block, self.count)
        blamable, may_cross = self._tolerate(block, scored)
        first_index = self.count

        def row(place: int) -> deciding.Row:
            evidence = [None if each is None else each[place] for each in scored.evidence]
            return deciding.Row(first_index + place, blamable[place], evidence)

        done = 0
        while done < len(block.rows) and state is self._state:  # adapting replaces the state
            # Accumulate, as far as the first alarm or whatever else falls due.
            ahead = slice(done, done + self._rows_until_due())
            in_remainder = self._watch_remainder(block, ahead)
            if in_remainder:
                ahead = slice(done, done + in_remainder.row + 1)
            self._recall(block, ahead, scored.increments)
            reached, crossings = state.cusums.accumulate(
                scored.increments[ahead], model.panel.rules, may_cross[ahead], not self.changed
            )
            piece = slice(done, done + len(reached))
            done = piece.stop
            if state.memories.lesson:
                state.memories.attend(model.views, block.part(piece), self.count, state.seed)
            state.history.append(block, piece)
            ratios[piece], state.ratio = reached, float(reached[-1])

            # Decide which crossings are alarms, and explain those.
            remainder = state.remainder
            found = [deciding.on_crossing(state, c, row(piece.start + c.row)) for c in crossings]
            if in_remainder and state.remainder is remainder:
                found.append(deciding.on_remainder_crossing(state, in_remainder, row(done - 1)))
            events += filter(None, found)

            # During a change: recover, or else adapt if asked to, or else look for a further one.
            if not self.changed:
                continue
            if self.count > state.episodes.deadline:
                rest = slice(done, None)
                events.append(self._recover(block.part(rest), scored.increments[rest]))
            elif state.adaptation:
                self._adapt(state.adaptation, raw.part(piece))
            elif self._is_time_to_look():
                events += filter(None, [deciding.on_look(state, row(done - 1), _PIECE)])
                if state.memories.lesson_is_full:
                    self._learn()
        return done

    @property
    def _since_alarm(self) -> int:
        """The rows read after that of the latest alarm."""
        return self.count - 1 - (self._state.episodes.alarmed or 0)

    def _tolerate(self, block: Block, scored: Scored) -> tuple[Array, Array]:
        """Which features of each row may be blamed, and which rows may hold a crossing."""
        state, model, count = self._state, self._state.model, len(block.rows)
        if not (model.tolerance and state.tolerance):
            return _all_true(count, model.columns.varying), _all_true(count)
        blamable = model.tolerance.admit(state.tolerance, block.rows)
        failed_check = (scored.increments[:, ~model.panel.obeys_tolerance] > 0).any(1)
        return blamable, np.logical_or(blamable.any(1), failed_check)

    def _rows_until_due(self) -> int:
        """How many rows may be accumulated before anything but a crossing can happen."""
        if not self.changed:
            return _BLOCK
        episodes, adaptation = self._state.episodes, self._state.adaptation
        rows = min(episodes.deadline + 1 - self.count, _PIECE - self._since_alarm % _PIECE)
        return min(rows, adaptation.rows_wanted(self._since_alarm)) if adaptation else rows

    def _watch_remainder(self, block: Block, ahead: slice) -> Crossing | None:
        remainder, model = self._state.remainder, self._state.model
        if remainder is None:
            return None
        return remainder.first_crossing(model.ensembles[0], block.part(ahead), self.count)

    def _recall(self, block: Block, ahead: slice, increments: Array) -> None:
        """Write in the increments of the stream's memories, which may change at any event."""
        state, model = self._state, self._state.model
        if state.memories.kept and model.views:
            own = state.memories.increments(
                model.views, block.part(ahead), self.count, state.seed, calm=not self.changed
            )
            increments[ahead, model.panel.first_memory :][:, : own.shape[1]] = own

    def _learn(self) -> None:
        state, model = self._state, self._state.model
        state.memories.learn(model.views, state.episodes.last_shown, model.recipe.arl, state.seed)

    def _is_time_to_look(self) -> bool:
        return self._state.episodes.settled(self.count - 1) and self._since_alarm % _PIECE == 0

    def _recover(self, ahead: Block, increments_ahead: Array) -> Event:
        """End the change and restart the scorers, which overwrite `increments_ahead`."""
        state, index = self._state, self.count - 1
        onset = state.episodes.last_shown + 1
        self._learn()
        state.episodes.end(index)
        state.memories.present = None
        state.cusums, state.remainder = Cusums.start(len(state.cusums.sums)), None
        state.model.panel.restart(state.scorers, self.count, state.seed, ahead, increments_ahead)
        return Event("recovery", index, onset, self.statistic, self.threshold, ())

    def _adapt(self, adaptation: Adaptation, raw: Table) -> None:
        """Once there are enough rows, the change ends without an event: it is the new normal."""
        state = self._state
        adaptation.collect(raw, self._since_alarm)
        if adaptation.rows_wanted(self._since_alarm):
            return
        if model := adaptation.refit(state.model):
            self._state = State.start(model, state.seed, self.count)
            self._state.ratio = state.ratio
            self._state.memories = state.memories.carried_to(model.views, model.recipe.arl)
        else:
            state.episodes.alarmed = self.count - 1  # so the next rows are collected
