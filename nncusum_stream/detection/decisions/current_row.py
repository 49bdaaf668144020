"""This module defines the row on which a detector is deciding, and the events that it can raise.

A `Cause` is a change's length in rows, with evidence against each column. Here that is every
watched column.
"""

from functools import cached_property

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.decisions.state import DetectorState
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.explain.onset import Cause, CrossingContext
from nncusum_stream.detection.lifecycle.score import odds_of, score_of
from nncusum_stream.detection.memory.remembered import Memory
from nncusum_stream.detection.methods.ensemble import Ensemble
from nncusum_stream.detection.numerics.arrays import Array


class CurrentRow:
    """A CurrentRow is the row that a detector has just read, with the detector's state."""

    def __init__(self, state: DetectorState, eligible: Array, time: float | None) -> None:
        """`eligible` flags the varying columns whose movement is neither tolerated nor ignored."""
        self.state = state
        self.model = state.model
        self.bank = state.model.bank
        self.lifecycle = state.lifecycle
        self.index = state.count - 1
        self.eligible = eligible
        self.time = time

    @cached_property
    def recent(self) -> Block:
        """The last few hundred rows, ending with this one."""
        return self.state.history.block(self.model.baseline)

    def explain(self, ensemble: Ensemble, context: CrossingContext) -> Cause:
        """Return the ensemble's own account of its crossing, or else the general attribution's."""
        cause = ensemble.explain(context)
        if cause is None:
            assert self.model.attribution is not None
            cause = self.model.attribution.explain(context.recent.rows, context.run_length)
        return cause.widened(ensemble.columns, self.model.width)

    def eligible_part(self, cause: Cause) -> Cause | None:
        """Return the cause with evidence against eligible columns only, or None if it has none."""
        evidence = cause.evidence.copy()
        evidence[: len(self.eligible)][~self.eligible] = 0
        return Cause(cause.length, evidence) if evidence.any() else None

    def change(
        self, scorer: str, cause: Cause, memory: Memory | None = None, recent: Block | None = None
    ) -> Event:
        """Return the event for a change, which may resemble a `memory`."""
        state = self.state
        features, severity = self.model.describer.describe(recent or self.recent, cause)
        # A periodic test raises a change without a crossing, but it must still score `alarm_at`.
        state.ratio = max(state.ratio, odds_of(state.lowest_alarm_at) ** 0.5)
        return Event(
            kind="change",
            index=self.index,
            change_index=max(self.index + 1 - cause.length, 0),
            statistic=state.statistic,
            threshold=self.model.threshold,
            features=features,
            triggered_by=scorer,
            severity=severity,
            resembles=memory.index if memory else None,
            score=score_of(state.ratio),
            time=self.time,
        )

    def recovery(self) -> Event:
        return Event(
            kind="recovery",
            index=self.index,
            change_index=self.lifecycle.last_shown + 1,
            statistic=self.state.statistic,
            threshold=self.model.threshold,
            features=(),
            score=score_of(self.state.ratio),
            time=self.time,
        )
