"""One stream's detector: rows in, events out."""

from typing import Any, NamedTuple, Self

import numpy as np

from nncusum_stream.detection.adaptation import Adaptation
from nncusum_stream.detection.alarms.cusum import Crossing, Cusums
from nncusum_stream.detection.alarms.description import describe
from nncusum_stream.detection.alarms.episode import SHORTEST_PATIENCE, Episode
from nncusum_stream.detection.alarms.onset import Cause
from nncusum_stream.detection.causes import cause_of_crossing, further_cause
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.model import Model
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.sampling import checked_seed
from nncusum_stream.detection.preprocessing.tables import as_table
from nncusum_stream.detection.state import State
from nncusum_stream.detection.storage.trees import array_bytes, to_tree

_BLOCK = 250
"""Rows scored in one go. By judgement: enough to hide Python's cost, and within a `History`."""

_PIECE = SHORTEST_PATIENCE
"""Rows judged in one go during a change. Derived: a crossing within them puts the recovery at
least this far off, so a recovery can only fall on the last."""


class Trace(NamedTuple):
    events: list[Event]
    ratios: Array  # each row's statistic as a fraction of the threshold


class Detector:
    """Made by a `Profile`. Use it from one thread at a time.

    Its events depend only on the profile, the seed and the rows.
    """

    def __init__(self, model: Model, seed: int, count: int = 0, changed: bool = False) -> None:
        self._origin = model
        self._state = State.start(model, checked_seed(seed), count)
        if changed:
            self._state.episodes.current = Episode.taken_over(count - 1)

    @property
    def count(self) -> int:
        """How many rows it has read."""
        return self._state.history.count

    @property
    def changed(self) -> bool:
        """Whether a change has been raised and has not ended."""
        return self._state.episodes.current is not None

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
        return array_bytes(to_tree(self._state))

    def to_bytes(self) -> bytes:
        """The whole state, for `Profile.restore`."""
        return self._state.to_bytes(self._origin)

    @classmethod
    def from_bytes(cls, model: Model, data: bytes) -> Self:
        detector = cls.__new__(cls)
        detector._origin, detector._state = model, State.from_bytes(model, data)
        return detector

    def update(self, rows: Any) -> list[Event]:
        """Read one row or many, and return the events they raise.

        Rows are arrays, data frames or mappings of names to values; NaN or None is missing.
        If any is malformed, `ValueError` is raised and none has been read.
        """
        return self.trace(rows).events

    def trace(self, rows: Any) -> Trace:
        """As `update`, with each row's statistic too."""
        table = as_table(rows, self._origin.names, self.count)
        trace, done = Trace([], np.empty(len(table))), 0
        while done < len(table):
            done += self._read(table[done : done + _BLOCK], trace.ratios[done:], trace.events)
        return trace

    def _read(self, raw: Array, ratios: Array, events: list[Event]) -> int:
        """Read all the rows, or those up to an adaptation. Returns how many."""
        state = self._state
        model, panel = state.model, state.model.panel

        # Preprocess and score the whole block.
        rows = model.columns.standardise(state.columns, raw)
        increments = panel.score(state.scorers, rows, self.count)
        blamable, may_cross = self._tolerate(rows, increments)

        done = 0
        while done < len(rows) and state is self._state:  # an adaptation replaces the state
            # Accumulate, as far as the first alarm or whatever else falls due.
            ahead = slice(done, done + self._rows_until_due())
            reached, crossings = state.cusums.accumulate(
                increments[ahead],
                panel.thresholds,
                panel.cumulative,
                may_cross[ahead],
                stop_at_crossing=not self.changed,
            )
            piece, first_index = slice(done, done + len(reached)), self.count
            done = piece.stop
            state.history.append(rows[piece])
            ratios[piece], state.ratio = reached, float(reached[-1])

            # Decide which crossings are alarms, and explain those.
            for crossing in crossings:
                index = first_index + crossing.row
                if state.episodes.is_alarm(index, crossing.run_length):
                    events.append(self._explain(index, crossing, blamable[piece][crossing.row]))

            # During a change: recover, or else adapt if asked to, or else look for a further one.
            episode = state.episodes.current
            if episode is None:
                continue
            if self.count > episode.deadline:
                events.append(self._recover(episode, rows[done:], increments[done:]))
            elif state.adaptation:
                self._adapt(state.adaptation, episode, raw[piece])
            elif further := self._further_change(episode, blamable[done - 1]):
                events.append(further)
        return done

    def _tolerate(self, rows: Array, increments: Array) -> tuple[Array, Array]:
        """Which features of each row may be blamed, and which rows may hold a crossing."""
        state, model = self._state, self._state.model
        if not (model.tolerance and state.tolerance):
            return np.ones((len(rows), model.columns.varying), bool), np.ones(len(rows), bool)
        admitted = model.tolerance.admit(state.tolerance, rows)
        failed_check = (increments[:, ~model.panel.obeys_tolerance] > 0).any(1)
        return admitted, np.logical_or(admitted.any(1), failed_check)

    def _rows_until_due(self) -> int:
        """How many rows may be accumulated before anything but a crossing can happen."""
        episode, adaptation = self._state.episodes.current, self._state.adaptation
        if episode is None:
            return _BLOCK
        since_alarm = self.count - 1 - episode.alarmed
        rows = min(episode.deadline + 1 - self.count, _PIECE - since_alarm % _PIECE)
        return min(rows, adaptation.rows_wanted(since_alarm)) if adaptation else rows

    def _explain(self, index: int, crossing: Crossing, blamable: Array) -> Event:
        model, recent = self._state.model, self._state.history.up_to(index)
        cause = cause_of_crossing(model, recent, crossing.run_length, blamable)
        scorer = model.panel.scorer_names[crossing.statistic]
        return self._change(index, crossing.ratio, scorer, recent, cause)

    def _recover(self, episode: Episode, rows_ahead: Array, increments_ahead: Array) -> Event:
        """End the episode and restart the scorers, which overwrite `increments_ahead`."""
        state, index = self._state, self.count - 1
        state.episodes.end(index)
        state.cusums = Cusums.start(len(state.cusums.sums))
        panel = state.model.panel
        panel.restart(state.scorers, self.count, state.seed, rows_ahead, increments_ahead)
        return Event("recovery", index, episode.confirmed + 1, self.statistic, self.threshold, ())

    def _adapt(self, adaptation: Adaptation, episode: Episode, raw: Array) -> None:
        """Once there are enough rows, the change ends without an event: it is the new normal."""
        state, index = self._state, self.count - 1
        adaptation.collect(raw, index - episode.alarmed)
        if adaptation.rows_wanted(index - episode.alarmed):
            return
        if model := adaptation.refit(state.model):
            self._state = State.start(model, state.seed, self.count)
            self._state.ratio = state.ratio
        else:
            episode.alarmed = index  # so the next rows are collected

    def _further_change(self, episode: Episode, blamable: Array) -> Event | None:
        state, index = self._state, self.count - 1
        since_alarm = index - episode.alarmed
        if not episode.settled(index) or since_alarm % _PIECE:
            return None
        recent = state.history.up_to(index)[-since_alarm:]
        if not (found := further_cause(state.model, recent, _PIECE, blamable)):
            return None
        episode.alarmed = index
        scorer, cause = found
        return self._change(index, max(state.ratio, 1.0), scorer, recent, cause)

    def _change(self, index: int, ratio: float, scorer: str, recent: Array, cause: Cause) -> Event:
        model, onset = self._state.model, index + 1 - cause.length
        features = describe(model.columns, model.names, recent, cause)
        statistic = ratio * self.threshold
        return Event("change", index, onset, statistic, self.threshold, features, scorer)
