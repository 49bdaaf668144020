"""This module scores a block of rows at once, and then accumulates it piece by piece.

Scoring many rows in one call hides Python's cost. But an event in the middle of the block can
change how the later rows score, so the increments that it affects are then written again.
"""

import numpy as np

from nncusum_stream.detection.decisions.current_row import CurrentRow
from nncusum_stream.detection.decisions.state import DetectorState
from nncusum_stream.detection.decisions.unaffected import UnaffectedMonitor
from nncusum_stream.detection.lifecycle.episodes import Crossing, ExpectedRows, advance
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.tabular.table import Table

_ALL_MAY_CROSS = np.zeros((0, 0), bool)
_NO_ROWS = np.zeros((0, 0), np.float32)
_NO_EXPECTED_ROWS = ExpectedRows(_NO_ROWS, _NO_ROWS, _NO_ROWS)


class ScoredBlock:
    """A ScoredBlock holds some rows with their increments, of which `done` are accumulated."""

    def __init__(self, state: DetectorState, raw: Table) -> None:
        model = state.model
        standardised = model.columns.standardise(state.columns, raw.values, raw.times)
        self.raw = raw
        self.block = model.baseline.apply(state.baseline, standardised, raw.times)
        self.done = 0
        self._state = state
        self._increments = model.bank.score(state.scorers, self.block, state.count)
        self._scored_monitor: UnaffectedMonitor | None = None  # whose increments are written in
        self._eligible: Array | None = None  # (rows, varying columns); None if all are
        self._may_cross = _ALL_MAY_CROSS
        if model.tolerance and state.tolerance:
            self._eligible = model.tolerance.eligible(state.tolerance, self.block.rows)
            self._may_cross = model.bank.may_cross(self._eligible)

    def accumulate(self, max_rows: int) -> tuple[Array, list[Crossing]]:
        """Add rows to the statistics, up to the first that needs a decision.

        Returns each added row's ratio (its highest statistic) and the last row's crossings.
        """
        state, model = self._state, self._state.model
        ahead = slice(self.done, self.done + max_rows)
        if state.unaffected is not self._scored_monitor:
            self._score_unaffected()
        if state.memories.remembered and model.feature_spaces:
            self._score_memories(ahead)
        ratios, crossings = advance(
            state.lifecycle.episodes,
            model.bank.specs,
            state.limits,
            self._increments[ahead],
            self._may_cross[ahead],
            self._expected(ahead),
            state.count,
        )
        added = slice(self.done, self.done + len(ratios))
        if state.memories.training_set:
            rows = self.block.part(added)
            state.memories.add_training_rows(model.feature_spaces, rows, state.count, state.seed)
        state.history.append(self.block, added)
        state.ratio = float(ratios[-1])
        self.done = added.stop
        return ratios, crossings

    def current_row(self) -> CurrentRow:
        """Return the row that was accumulated last."""
        last, times = self.done - 1, self.raw.times
        time = None if times is None or np.isnan(times[last]) else float(times[last])
        if self._eligible is None:
            return CurrentRow(
                self._state, np.ones(self._state.model.columns.varying_count, bool), time
            )
        return CurrentRow(self._state, self._eligible[last], time)

    def restart_scorers(self) -> None:
        """Restart the ensembles that do so at a recovery, and score the remaining rows again."""
        state, rest = self._state, slice(self.done, None)
        state.model.bank.restart(
            state.scorers, state.count, state.seed, self.block.part(rest), self._increments[rest]
        )

    def _score_unaffected(self) -> None:
        """Write in the increments of a new unaffected features' monitor, or 0 if there is none."""
        state, model = self._state, self._state.model
        rest, statistics = slice(self.done, None), model.bank.statistics_of(model.bank.unaffected)
        self._scored_monitor = monitor = state.unaffected
        self._increments[rest, statistics] = (
            monitor.score(model.ensembles[0], self.block.part(rest), state.count) if monitor else 0
        )

    def _score_memories(self, rows: slice) -> None:
        """Write in the increments of the stream's memories, which any event may change."""
        state, model = self._state, self._state.model
        is_normal = not state.lifecycle.is_changed
        increments = state.memories.increments(
            model.feature_spaces, self.block.part(rows), state.count, state.seed, is_normal
        )
        first = model.bank.specs.edges[model.bank.memory]
        self._increments[rows, first : first + increments.shape[1]] = increments

    def _expected(self, rows: slice) -> ExpectedRows:
        """Return the baseline of these rows, which only the end of a level shift needs."""
        lifecycle, block = self._state.lifecycle, self.block
        if not (lifecycle.is_changed and lifecycle.episodes.shifts.any()):
            return _NO_EXPECTED_ROWS
        ranges = self._state.model.baseline.expected_ranges(
            block.rows.shape[1], block.contexts[rows]
        )
        return ExpectedRows(block.rows[rows], *ranges)
