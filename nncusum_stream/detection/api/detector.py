"""This module defines `Detector`, which reads one stream's rows and returns its events."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from nncusum_stream.detection.decisions import alarms
from nncusum_stream.detection.decisions.adaptation import Adaptation, adjusted_models, refitted
from nncusum_stream.detection.decisions.scored_block import ScoredBlock
from nncusum_stream.detection.decisions.skipping import skip_rows
from nncusum_stream.detection.decisions.state import DetectorState
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.fitting.model import Model
from nncusum_stream.detection.fitting.window import RollingWindow
from nncusum_stream.detection.lifecycle.episodes import Crossing
from nncusum_stream.detection.lifecycle.score import DEFAULT_ALARM_AT, checked_alarm_at
from nncusum_stream.detection.memory.memories import Memories
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.sampling import checked_seed
from nncusum_stream.detection.rules.masking import MaskState
from nncusum_stream.detection.rules.rule_set import AnyRule, rules_from_text, rules_to_text
from nncusum_stream.serde.codec import pack
from nncusum_stream.serde.trees import array_bytes, to_tree
from nncusum_stream.tabular.inputs import as_table
from nncusum_stream.tabular.table import Table

_BLOCK_ROWS = 250
"""Rows are scored in blocks. By judgement: this hides Python's cost, and fits in `RecentRows`."""


class Trace(NamedTuple):
    """A Trace holds the events of some rows, and what a chart of those rows needs."""

    events: list[Event]
    ratios: Array  # each row's highest statistic, on a scale where the threshold is 1
    views: Array | None = None  # (rows, 3, features): value, expected value and expected spread


class Detector:
    """A Detector watches one stream. Get one from a `Profile`, and use it in one thread at a time.

    Its events depend only on the profile, the seed, its settings, the rows and their times.
    """

    def __init__(
        self,
        model: Model,
        seed: int,
        count: int = 0,
        changed: bool | Sequence[str] = False,
        memories: bytes = b"",
        alarm_at: float = DEFAULT_ALARM_AT,
        rules: Sequence[AnyRule] = (),
    ) -> None:
        """Start at row `count`. `changed` gives an open change, by its features' names if known."""
        self._origin = model  # as calibrated. The state's model differs after an adaptation
        self._state = DetectorState.start(
            model,
            checked_seed(seed),
            count,
            checked_alarm_at(alarm_at),
            changed,
            rules_to_text(rules),
        )
        self._state.window = window = deepcopy(model.window)
        if window and changed:
            window.begin_change(0)
        if memories:
            arl = model.parameters.arl
            self._state.memories = Memories.from_bytes(memories, model.feature_spaces, arl)

    @property
    def count(self) -> int:
        """The number of rows that it has read."""
        return self._state.count

    @property
    def changed(self) -> bool:
        """Whether a change has been raised and has not ended."""
        return self._state.lifecycle.is_changed

    @property
    def alarm_at(self) -> float:
        """The score at which a change is raised. It is saved with the state, and may be set."""
        return self._state.alarm_at

    @alarm_at.setter
    def alarm_at(self, alarm_at: float) -> None:
        self._state.tune(checked_alarm_at(alarm_at), self._state.rules)

    @property
    def rules(self) -> Sequence[AnyRule]:
        """Its rules and maintenance windows. They are saved with the state, and may be set."""
        return rules_from_text(self._state.rules)

    @rules.setter
    def rules(self, rules: Sequence[AnyRule]) -> None:
        self._state.tune(self.alarm_at, rules_to_text(rules))

    @property
    def uses_times(self) -> bool:
        """Whether its profile or its rules make use of the rows' times."""
        rule_set = self._state.rule_set
        return self._origin.uses_times or bool(rule_set and rule_set.uses_times)

    @property
    def statistic(self) -> float:
        """The statistic that is nearest to its own threshold, on the scale of `threshold`."""
        return self._state.statistic

    @property
    def threshold(self) -> float:
        return self._state.model.threshold

    @property
    def nbytes(self) -> int:
        """The memory that its own arrays take."""
        state = self._state
        parts = [state, state.lifecycle, state.unaffected, state.memories, state.window]
        return array_bytes(to_tree(parts))

    @property
    def memories(self) -> bytes:
        """The changes that it remembers, for `Profile.take_over`. Empty if there are none."""
        return self._state.memories.to_bytes()

    def to_bytes(self) -> bytes:
        """Return the whole state, for `Profile.restore`."""
        return pack("detector", self._state.to_tree(self._origin))

    @classmethod
    def from_bytes(cls, model: Model, data: bytes) -> Self:
        detector = cls.__new__(cls)
        detector._origin = model
        detector._state = DetectorState.from_bytes(model, data)
        return detector

    def update(self, rows: Any, times: Any = None) -> list[Event]:
        """Read one row or many, and return the events they raise.

        Rows are arrays, data frames or mappings of names to values; NaN or None is missing.
        `times` are datetimes or Unix times; by default a frame's time column or index.
        If any is malformed, `ValueError` is raised and none has been read.
        """
        return self.trace(rows, times).events

    def trace(self, rows: Any, times: Any = None, with_views: bool = False) -> Trace:
        """Read rows as `update` does, and also return their statistics and, on request, views."""
        return self.read(as_table(rows, self._origin.row_layout, self.count, times), with_views)

    def read(self, table: Table, with_views: bool = False) -> Trace:
        """Read as `trace` does, given contiguous float64 rows that are known to fit."""
        count, width = table.values.shape
        trace = Trace([], np.empty(count), np.empty((count, 3, width)) if with_views else None)
        done = 0
        while done < count:
            done += self._read_some(table.part(slice(done, done + _BLOCK_ROWS)), trace, done)
        return trace

    def recent(self) -> Array:
        """Return the `Trace.views` of the last few hundred rows."""
        model = self._state.model
        return model.describer.views(self._state.history.block(model.baseline))

    def _read_some(self, raw: Table, trace: Trace, first: int) -> int:
        """Read one or more of these rows into the trace, from its row `first`. Return how many."""
        state = self._state
        count, is_maintenance = len(raw.values), False
        if state.rule_set:
            count, is_maintenance = state.rule_set.first_run(raw.times, count)
            raw = raw.part(slice(count))
        rows = slice(first, first + count)
        if is_maintenance:
            block = skip_rows(state, raw)
            trace.ratios[rows] = state.ratio
        else:
            scored = ScoredBlock(state, raw)
            self._read_block(scored, trace.ratios[rows], trace.events)
            block, count = scored.block, scored.done
        if trace.views is not None:
            trace.views[rows] = state.model.describer.views(block)
        return count

    def _read_block(self, scored: ScoredBlock, ratios: Array, events: list[Event]) -> None:
        """Fill in the block's `ratios` and add its `events`, stopping early at an adaptation."""
        state = self._state
        while scored.done < len(ratios) and self._state is state:  # a new model brings a new state
            first = scored.done
            reached, crossings = scored.accumulate(self._rows_until_decision())
            ratios[first : scored.done] = reached
            if crossings or state.lifecycle.is_changed:
                events += self._decide(scored, first, crossings)
                ratios[scored.done - 1] = state.ratio
            if state.window and state.window.added >= state.window.next_calibration:
                state.window.schedule_calibration()
                if not (state.lifecycle.is_changed or scored.is_held_back):
                    self._recalibrate(state.window)

    def _rows_until_decision(self) -> int:
        """Return how many rows may be accumulated before the next periodic test or calibration."""
        state = self._state
        rows = _BLOCK_ROWS
        if state.lifecycle.is_changed and state.adaptation:
            rows = len(state.adaptation.rows) - state.since_alarm
        elif state.lifecycle.is_changed:
            rows = alarms.TEST_INTERVAL - state.since_alarm % alarms.TEST_INTERVAL
        if state.window:
            rows = min(rows, max(state.window.next_calibration - state.window.added, 1))
        return rows

    def _decide(self, scored: ScoredBlock, first: int, crossings: list[Crossing]) -> list[Event]:
        """Return the last row's events, after the block's rows from `first` on were accumulated."""
        state, row = self._state, scored.current_row()
        events = alarms.on_crossings(row, crossings)
        if state.lifecycle.has_ended:
            events.append(row.recovery())
            state.end_change()
            scored.restart_scorers()
        elif state.adaptation:
            state.adaptation.collect(scored.raw.part(slice(first, scored.done)), state.since_alarm)
            if state.since_alarm == len(state.adaptation.rows):
                self._adapt(state.adaptation)
        elif state.since_alarm > 0 and state.since_alarm % alarms.TEST_INTERVAL == 0:
            if event := alarms.periodic_test(row):
                events.append(event)
            if state.memories.training_set_is_full:
                state.learn_change()
            if state.window and state.since_alarm >= state.window.lasting_rows and not events:
                return self._adopt_change(state.window, row.recovery())
        if state.window:
            state.window.note(events)
        return events

    def _adapt(self, adaptation: Adaptation) -> None:
        """Take the collected rows as the new normal, which ends the change without an event."""
        old, table = self._state, Table(adaptation.rows, adaptation.times)
        if model := adjusted_to_fit(old.model, table) or refitted(old.model, [table]):
            self._state = old.under(model, old.count)
        else:
            old.lifecycle.last_alarm = old.count - 1  # so the next rows are collected instead

    def _fit_to_window(self, segments: list[Table]) -> Model | None:
        """Calibrate on some of the window, unless a feature has too few readings there."""
        reference = self._origin.window
        assert reference is not None
        usual = np.isfinite(reference.rows[reference.is_normal]).mean(0)
        present = np.isfinite(np.vstack([segment.values for segment in segments])).mean(0)
        return refitted(self._state.model, segments) if (2 * present >= usual).all() else None

    def _adopt_change(self, window: RollingWindow, recovery: Event) -> list[Event]:
        """Take a lasting change as the new normal, and return its recovery if that succeeds."""
        old, segments = self._state, window.segments(window.lasting_rows)
        longest = max(segments, key=lambda segment: len(segment.values))
        model = adjusted_to_fit(old.model.fixed, longest) or self._fit_to_window(segments)
        if model is None:
            return []
        window.keep_only_change()
        self._state = old.under(model, old.count)
        self._state.window = window
        return [replace(recovery, change_index=recovery.index, ended_by="adapted")]

    def _recalibrate(self, window: RollingWindow) -> None:
        """Calibrate on the window, unless its last rows may be part of a change.

        The new model reads those rows again, so that its statistics do not start from nothing.
        """
        old, last = self._state, window.last_segment(min(_BLOCK_ROWS, self.count))
        # Under half as many rows as at first may be too few to find a seasonal cycle again.
        is_too_short = 2 * window.is_normal.sum() < min(len(window.rows), self._origin.rows)
        if is_too_short or not len(last.values):
            return
        if (model := self._fit_to_window(window.segments(len(window.rows)))) is None:
            return
        self._state = old.under(model, old.count - len(last.values))
        if self.read(last).events:
            self._state = old
        self._state.window = window


def waive_min_duration(detector: Detector) -> None:
    """Exempt a change in a new detector's first rows from its rules' `min_duration`."""
    detector._state.masks = MaskState.start(detector._state.model.width, is_under_way=True)


def rows_since_alarm(detector: Detector) -> int:
    """Return how many rows it has collected toward an adaptation, or 0 outside a change."""
    return max(detector._state.since_alarm, 0) if detector.changed else 0


def trace_of(model: Model, table: Table, with_views: bool = False) -> Trace:
    """Return the trace of a new detector that never adapts, over these rows."""
    return Detector(model.fixed, model.parameters.seed).read(table, with_views)


def adjusted_to_fit(model: Model, table: Table) -> Model | None:
    """Return a time-series model with features shifted or scaled so that these rows are normal.

    Return None if no such adjustment fits. The rows may span only a part of a cycle, or of a slow
    feature's range, so a model of them alone would know less.
    """
    if not model.dependent:
        return None
    views = trace_of(model, table, with_views=True).views
    assert views is not None
    for adjusted in adjusted_models(model, views):
        if not trace_of(adjusted, table).events:
            return adjusted
    return None
