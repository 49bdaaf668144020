"""One stream's detector: rows in, events out."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.decisions import alarms
from nncusum_stream.detection.decisions.adaptation import Adaptation, moved_models
from nncusum_stream.detection.decisions.state import DetectorState
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.fitting.model import Model
from nncusum_stream.detection.lifecycle.episodes import ExpectedRows
from nncusum_stream.detection.lifecycle.score import DEFAULT_ALARM_AT, checked_alarm_at, score_of
from nncusum_stream.detection.memory.memories import Memories
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.sampling import checked_seed
from nncusum_stream.serde.codec import pack
from nncusum_stream.serde.trees import array_bytes, to_tree
from nncusum_stream.tabular.inputs import as_table
from nncusum_stream.tabular.table import Table

_BLOCK = 250
"""Rows scored in one go. By judgement: enough to hide Python's cost, and within a `History`."""

_ALL_MAY_CROSS = np.zeros((0, 0), bool)
_NO_ROWS = np.zeros((0, 0), np.float32)
_NOT_NEEDED = ExpectedRows(_NO_ROWS, _NO_ROWS, _NO_ROWS)


class Trace(NamedTuple):
    events: list[Event]
    ratios: Array  # each row's statistic as a fraction of the threshold, as `score_of` takes it
    views: Array | None = None  # (rows, 3, features), as `Describer.views` gives them


class Detector:
    """Made by a `Profile`. Use it from one thread at a time.

    Its events depend only on the profile, the seed, `alarm_at`, the rows and their times.
    """

    def __init__(
        self,
        model: Model,
        seed: int,
        count: int = 0,
        changed: bool = False,
        memories: bytes = b"",
        alarm_at: float = DEFAULT_ALARM_AT,
    ) -> None:
        self._origin = model
        self._state = DetectorState.start(
            model, checked_seed(seed), count, checked_alarm_at(alarm_at)
        )
        if changed:
            self._state.lifecycle.inherit(count - 1)
        if memories:
            self._state.memories = Memories.from_bytes(memories, model.views, model.parameters.arl)

    @property
    def count(self) -> int:
        """How many rows it has read."""
        return self._state.history.count

    @property
    def changed(self) -> bool:
        """Whether a change has been raised and has not ended."""
        return self._state.lifecycle.alarmed >= 0

    @property
    def alarm_at(self) -> float:
        """The score at which a change is raised. It is saved with the state, and may be set."""
        return self._state.alarm_at

    @alarm_at.setter
    def alarm_at(self, alarm_at: float) -> None:
        self._state.set_alarm_at(checked_alarm_at(alarm_at))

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
        state = self._state
        return array_bytes(to_tree([state, state.lifecycle, state.unaffected, state.memories]))

    @property
    def memories(self) -> bytes:
        """The changes that it remembers, for `Profile.take_over`. Empty if there are none."""
        return self._state.memories.to_bytes()

    def to_bytes(self) -> bytes:
        """The whole state, for `Profile.restore`."""
        return pack("detector", self._state.to_tree(self._origin))

    @classmethod
    def from_bytes(cls, model: Model, data: bytes) -> Self:
        detector = cls.__new__(cls)
        detector._origin, detector._state = model, DetectorState.from_bytes(model, data)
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
        return model.describer.views(state.history.up_to(self.count - 1, model.baseline))

    def _preprocess(self, raw: Table) -> Block:
        state, model = self._state, self._state.model
        standardised = model.columns.standardise(state.columns, raw.values, raw.times)
        return model.baseline.judge(state.baseline, standardised, raw.times)

    def _read(self, raw: Table, block: Block, ratios: Array, events: list[Event]) -> int:
        """Read all the rows, or those up to an adaptation. Returns how many."""
        state, model = self._state, self._state.model
        increments = model.bank.score(state.scorers, block, self.count)
        blamable, may_cross = self._tolerate(block)
        done, scored_unaffected = 0, None
        while done < len(block.rows) and state is self._state:  # adapting replaces the state
            if state.unaffected is not scored_unaffected:
                scored_unaffected = state.unaffected
                self._score_unaffected(block.part(slice(done, None)), increments[done:])

            # Accumulate, up to the first row in which there is something to decide.
            ahead = slice(done, done + self._rows_until_next_step())
            self._recall(block, ahead, increments)
            reached, crossings = state.lifecycle.episodes.advance(
                model.bank.specs,
                state.limits,
                increments[ahead],
                may_cross[ahead],
                self._expected(block, ahead),
                self.count,
            )
            piece = slice(done, done + len(reached))
            done = piece.stop
            if state.memories.training_set:
                state.memories.attend(model.views, block.part(piece), self.count, state.seed)
            state.history.append(block, piece)
            ratios[piece], state.ratio = reached, float(reached[-1])
            if not (crossings or self.changed):
                continue

            # Decide on the crossings. Then recover, or else adapt, or else look for more.
            row = alarms.CurrentRow(
                state, self._blamable_in(blamable, done - 1), _time_of(raw, done - 1)
            )
            alarmed = state.lifecycle.alarmed
            events += alarms.on_crossings(row, crossings)
            if state.lifecycle.has_ended:
                events.append(self._recover(row, block.part(slice(done, None)), increments[done:]))
            elif state.adaptation:
                self._adapt(state.adaptation, raw.part(piece))
            elif alarmed == state.lifecycle.alarmed and not self._since_alarm % alarms.LOOK_EVERY:
                events += filter(None, [alarms.on_look(row)])
                if state.memories.training_set_is_full:
                    self._learn()
            ratios[done - 1] = state.ratio
        return done

    @property
    def _since_alarm(self) -> int:
        """The rows read after that of the latest alarm."""
        return self.count - 1 - self._state.lifecycle.alarmed

    def _tolerate(self, block: Block) -> tuple[Array | None, Array]:
        """Which features of each row may be blamed, and which sources may cross in it."""
        state, model = self._state, self._state.model
        if not (model.tolerance and state.tolerance):
            return None, _ALL_MAY_CROSS
        blamable = model.tolerance.admit(state.tolerance, block.rows)
        return blamable, model.bank.may_cross(blamable)

    def _blamable_in(self, blamable: Array | None, row: int) -> Array:
        varying = self._state.model.columns.varying
        return np.ones(varying, bool) if blamable is None else blamable[row]

    def _rows_until_next_step(self) -> int:
        """How many rows may be accumulated before the next look or adaptation."""
        if not self.changed:
            return _BLOCK
        if adaptation := self._state.adaptation:
            return adaptation.rows_wanted(self._since_alarm)
        return alarms.LOOK_EVERY - self._since_alarm % alarms.LOOK_EVERY

    def _expected(self, block: Block, rows: slice) -> ExpectedRows:
        state = self._state
        if not (self.changed and state.lifecycle.episodes.shifts.any()):
            return _NOT_NEEDED
        width = block.rows.shape[1]
        return ExpectedRows(
            block.rows[rows], *state.model.baseline.ranges(width, block.contexts[rows])
        )

    def _score_unaffected(self, ahead: Block, increments: Array) -> None:
        """Write in the increments of a new remainder, or blank those of one that has gone."""
        state, model = self._state, self._state.model
        own = model.bank.statistics_of(model.bank.unaffected)
        increments[:, own] = 0
        if unaffected := state.unaffected:
            increments[:, own] = unaffected.score(model.ensembles[0], ahead, self.count)

    def _recall(self, block: Block, ahead: slice, increments: Array) -> None:
        """Write in the increments of the stream's memories, which may change at any event."""
        state, model = self._state, self._state.model
        if state.memories.kept and model.views:
            own = state.memories.increments(
                model.views, block.part(ahead), self.count, state.seed, calm=not self.changed
            )
            first = model.bank.specs.edges[model.bank.memory]
            increments[ahead, first : first + own.shape[1]] = own

    def _learn(self) -> None:
        state, model = self._state, self._state.model
        state.memories.learn(
            model.views, state.lifecycle.last_shown, model.parameters.arl, state.seed
        )

    def _recover(self, row: alarms.CurrentRow, ahead: Block, increments_ahead: Array) -> Event:
        """End the change and restart the scorers, which overwrite `increments_ahead`."""
        state, bank = self._state, self._state.model.bank
        onset, score = state.lifecycle.last_shown + 1, score_of(state.ratio)
        self._learn()
        state.lifecycle.end(bank.specs, row.index)
        state.memories.present = state.unaffected = None
        bank.restart(state.scorers, self.count, state.seed, ahead, increments_ahead)
        statistics = self.statistic, self.threshold
        return Event("recovery", row.index, onset, *statistics, (), score=score, time=row.time)

    def _adapt(self, adaptation: Adaptation, raw: Table) -> None:
        """Once there are enough rows, the change ends without an event: it is the new normal."""
        state = self._state
        adaptation.collect(raw, self._since_alarm)
        if adaptation.rows_wanted(self._since_alarm):
            return
        table = Table(adaptation.rows, adaptation.times)
        if model := moved_to_fit(state.model, table) or adaptation.refit(state.model):
            self._state = DetectorState.start(model, state.seed, self.count, state.alarm_at)
            self._state.ratio = state.ratio
            self._state.memories = state.memories.carried_to(model.views, model.parameters.arl)
        else:
            state.lifecycle.alarmed = self.count - 1  # so the next rows are collected


def trace_of(model: Model, table: Table, with_views: bool = False) -> Trace:
    """What a new detector that never adapts makes of these rows."""
    fixed = replace(model, parameters=replace(model.parameters, adapt=0))
    return Detector(fixed, model.parameters.seed).read(table, with_views)


def moved_to_fit(model: Model, table: Table) -> Model | None:
    """A dependent model with some features shifted or scaled, if these rows are normal under it.

    The rows may span only a part of a cycle, or of what a slow feature does, so a model of them
    alone would know less.
    """
    if not model.dependent:
        return None
    views = trace_of(model, table, with_views=True).views
    assert views is not None
    candidates = moved_models(model, views)
    return next((moved for moved in candidates if not trace_of(moved, table).events), None)


def _time_of(raw: Table, row: int) -> float | None:
    return None if raw.times is None or np.isnan(raw.times[row]) else float(raw.times[row])
