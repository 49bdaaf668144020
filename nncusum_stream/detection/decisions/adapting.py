"""This module implements `adapt`: a fixed number of rows after an alarm become the new normal."""

from nncusum_stream.detection.decisions.current_row import CurrentRow
from nncusum_stream.detection.decisions.loop import DetectionLoop
from nncusum_stream.detection.decisions.refitting import adjusted_to_fit, refitted
from nncusum_stream.detection.decisions.scored_block import ScoredBlock
from nncusum_stream.detection.events import Event
from nncusum_stream.tabular.table import Table


class AdaptingLoop(DetectionLoop):
    """An AdaptingLoop collects a change's rows, and ends it without an event once it has all."""

    def rows_until_decision(self) -> int:
        state = self.state
        if state.lifecycle.is_changed:
            return state.model.parameters.adapt - state.since_alarm
        return super().rows_until_decision()

    def during_change(self, scored: ScoredBlock, row: CurrentRow) -> list[Event]:
        old, collected = self.state, self.state.adaptation
        assert collected is not None
        collected.collect(scored.raw.part(scored.last_slice), old.since_alarm)
        if old.since_alarm < len(collected.rows):
            return []
        table = Table(collected.rows, collected.times)
        if model := adjusted_to_fit(old.model, table) or refitted(old.model, [table]):
            self.state = old.for_model(model, old.count)
        else:
            old.lifecycle.last_alarm = old.count - 1  # so the next rows are collected instead
        return []
