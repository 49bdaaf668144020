"""This module implements `rolling`: the reference is a sliding window of the stream's rows.

The model is calibrated on the window at intervals, with the rows of incidents left out. A change
that lasts for a quarter of the window becomes the new normal, and so ends in a recovery.
"""

from dataclasses import replace

import numpy as np

from nncusum_stream.detection.decisions.loop import BLOCK_ROWS, DetectionLoop
from nncusum_stream.detection.decisions.refitting import adjusted_to_fit, refitted
from nncusum_stream.detection.decisions.scored_block import ScoredBlock
from nncusum_stream.detection.decisions.state import DetectorState
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.fitting.model import Model
from nncusum_stream.detection.lifecycle.episodes import Crossing
from nncusum_stream.tabular.table import Table


class RollingLoop(DetectionLoop):
    """A RollingLoop replaces its model as the window moves. `origin` is the profile's model."""

    def __init__(self, state: DetectorState, origin: Model) -> None:
        assert state.window is not None
        super().__init__(state)
        self._window = state.window
        self._origin = origin

    def rows_until_decision(self) -> int:
        until_calibration = self._window.next_calibration - self._window.added
        return min(super().rows_until_decision(), max(until_calibration, 1))

    def decide(self, scored: ScoredBlock, crossings: list[Crossing]) -> list[Event]:
        state, window = self.state, self._window
        events = super().decide(scored, crossings)
        window.note(events)
        has_lasted = self.is_test_row and state.since_alarm >= window.lasting_rows
        if has_lasted and not events and self._adopt_change():
            recovery = scored.current_row().recovery()
            return [replace(recovery, change_index=recovery.index, ended_by="adapted")]
        if window.added >= window.next_calibration:
            window.schedule_calibration()
            if not (state.lifecycle.is_changed or scored.has_pending_movement):
                self._recalibrate()
        return events

    def _adopt_change(self) -> bool:
        """Take a lasting change as the new normal, and return whether a model of it was found."""
        old, segments = self.state, self._window.segments(self._window.lasting_rows)
        longest = max(segments, key=lambda segment: len(segment.values))
        # Adjusting the old model keeps its cycles, so that is tried before calibrating anew.
        model = adjusted_to_fit(old.model.fixed, longest) or self._fit(segments)
        if model is None:
            return False
        self._window.keep_only_change()
        self.state = old.for_model(model, old.count)
        self.state.window = self._window
        return True

    def _recalibrate(self) -> None:
        """Calibrate on the window, unless its last rows may be part of a change.

        The new model reads those rows again, so that its statistics do not start from nothing.
        """
        old, window = self.state, self._window
        last = window.last_segment(min(BLOCK_ROWS, old.count))
        # With under half of the first reference's rows, a seasonal cycle may not be found again.
        is_too_short = 2 * window.is_normal.sum() < min(len(window.rows), self._origin.rows)
        if is_too_short or not len(last.values):
            return
        if (model := self._fit(window.segments(len(window.rows)))) is None:
            return
        new = old.for_model(model, old.count - len(last.values))
        if not DetectionLoop(new).read(last).events:
            new.window = window
            self.state = new

    def _fit(self, segments: list[Table]) -> Model | None:
        """Calibrate on these rows, unless a feature has under half its usual share of readings."""
        reference = self._origin.window
        assert reference is not None
        usual = np.isfinite(reference.rows[reference.is_normal]).mean(0)
        present = np.isfinite(np.vstack([segment.values for segment in segments])).mean(0)
        return refitted(self.state.model, segments) if (2 * present >= usual).all() else None
