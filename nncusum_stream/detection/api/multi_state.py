"""A detector for a stream with several normal states, each with a profile of its own.

One detector leads: that of the state which the stream is in. Its alarm is held back, and new
detectors of the other states read on from there. If they all alarm as well, the change is raised.
If one stays calm, the stream has only moved to that state. This is the CUSUM for several
hypotheses (Nikiforov, 1995), which asks for evidence against each. A false alarm needs the
leader's first, so the rate is no higher than its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nncusum_stream.detection.api.detector import Detector, Trace
from nncusum_stream.detection.api.profile import Profile
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.lifecycle.score import DEFAULT_ALARM_AT
from nncusum_stream.serde.codec import as_array, pack, reading, unpack
from nncusum_stream.serde.trees import from_tree, to_tree
from nncusum_stream.tabular.table import Table

# All by judgement.
_STAY = 10  # rows in a state make a visit to it. Fewer are a blip
_SHORTEST_TRIAL = 200  # rows. Longer than a detector takes to recover from a blip
_TRIAL_DELAYS = 5  # times the held alarm's own delay, so that a faint change is not let through


@dataclass
class _PendingAlarm:
    held: Event
    rejected: list[int]  # the states whose detectors have alarmed

    @property
    def last_row(self) -> int:
        delay = self.held.index - self.held.change_index
        return self.held.index + max(_SHORTEST_TRIAL, _TRIAL_DELAYS * delay)


@dataclass
class _MultiStateStatus:
    lead: int
    is_raised: bool
    trial: _PendingAlarm | None = None
    owed: Event | None = None  # the recovery of a blip that was raised only once it had ended


class MultiStateDetector:
    """As a `Detector`, its events do not depend on how the rows were cut into calls."""

    def __init__(
        self,
        profiles: Sequence[Profile],
        count: int,
        changed: bool,
        seed: int,
        memories: bytes,
        alarm_at: float = DEFAULT_ALARM_AT,
    ) -> None:
        """The last profile leads at first. The rest is as for `Profile.take_over`."""
        self._profiles, self._seed, self._memories = profiles, seed, memories
        self._standing = _MultiStateStatus(lead=len(profiles) - 1, is_raised=changed)
        states = range(len(profiles)) if changed else [self._standing.lead]
        self._detectors = {
            k: profiles[k].take_over(count, changed, seed, memories, alarm_at) for k in states
        }

    @property
    def leader(self) -> Detector:
        return self._detectors[self._standing.lead]

    @property
    def count(self) -> int:
        return self.leader.count

    @property
    def changed(self) -> bool:
        standing = self._standing
        return bool(standing.owed) or (standing.is_raised and self.leader.changed)

    @property
    def alarm_at(self) -> float:
        return self.leader.alarm_at

    @alarm_at.setter
    def alarm_at(self, alarm_at: float) -> None:
        for detector in self._detectors.values():
            detector.alarm_at = alarm_at

    @property
    def nbytes(self) -> int:
        return sum(detector.nbytes for detector in self._detectors.values())

    @property
    def memories(self) -> bytes:
        return self.leader.memories

    def to_bytes(self) -> bytes:
        saved = {str(k): as_array(detector.to_bytes()) for k, detector in self._detectors.items()}
        parts = {"standing": to_tree(self._standing), "detectors": saved, "seed": self._seed}
        return pack("alternatives", {**parts, "memories": as_array(self._memories)})

    @classmethod
    def from_bytes(cls, profiles: Sequence[Profile], data: bytes) -> Self:
        tree, self = unpack("alternatives", data), cls.__new__(cls)
        with reading("alternatives"):
            self._profiles, self._seed = profiles, tree["seed"]
            self._memories = tree["memories"].tobytes()
            self._standing = from_tree(_MultiStateStatus, tree["standing"])
            self._detectors = {
                int(k): profiles[int(k)].restore(saved.tobytes())
                for k, saved in tree["detectors"].items()
            }
        return self

    def read(self, table: Table) -> Trace:
        """Each row's statistic is that of the state which fits it best."""
        call = _TableRun(table, self.count)
        for state, detector in self._detectors.items():
            call.run(state, detector)
        events: list[Event] = []
        while True:
            row, state = call.next_event()
            trial, owed = self._standing.trial, self._standing.owed
            if owed and owed.index <= min(row, call.last_row):
                events.append(owed)
                self._standing.owed = None
            elif trial and trial.last_row < min(row, call.last_row + 1):
                self._settle(call, max(self._detectors.keys() - trial.rejected))
            elif row > call.last_row:
                return Trace(events, call.ratios)
            elif event := self._judge(call, state, call.waiting[state].pop(0)):
                events.append(event)

    def _judge(self, call: "_TableRun", state: int, event: Event) -> Event | None:
        standing = self._standing
        if standing.trial:
            return self._judge_in_trial(call, standing.trial, state, event)
        if not standing.is_raised:
            self._begin_trial(call, state, event)
            return None
        if event.kind == "recovery":
            self._settle(call, state)
            return event
        return event if state == standing.lead else None

    def _judge_in_trial(
        self, call: "_TableRun", trial: _PendingAlarm, state: int, event: Event
    ) -> Event | None:
        stay = event.change_index - trial.held.index
        raised = replace(trial.held, index=event.index, time=event.time)
        if event.kind == "recovery":
            is_blip = state == self._standing.lead and stay <= _STAY
            self._settle(call, state)
            if is_blip:  # too brief for the other states to see
                self._standing.owed = replace(event, index=event.index + 1)
            return raised if is_blip else None
        if state in trial.rejected:
            return None
        if stay > max(_STAY, event.index - event.change_index):  # it fitted for a while
            self._begin_trial(call, state, event)
            return None
        trial.rejected.append(state)
        if len(trial.rejected) < len(self._profiles):
            return None
        self._standing.trial, self._standing.is_raised = None, True
        return raised

    def _begin_trial(self, call: "_TableRun", lead: int, held: Event) -> None:
        self._settle(call, lead)
        self._standing.trial = _PendingAlarm(held, [lead])
        for state, profile in enumerate(self._profiles):
            if state != lead:
                fresh = profile.take_over(
                    held.index + 1, False, self._seed, self._memories, self.alarm_at
                )
                call.run(state, self._detectors.setdefault(state, fresh))

    def _settle(self, call: "_TableRun", lead: int) -> None:
        """The stream is in this state, so the other detectors go."""
        self._standing = _MultiStateStatus(lead, is_raised=False, owed=self._standing.owed)
        self._detectors, call.waiting = {lead: self._detectors[lead]}, {lead: call.waiting[lead]}


class _TableRun:
    """One table. Each detector reads to its end at once, and its events wait for their turn."""

    def __init__(self, table: Table, first_row: int) -> None:
        self._table, self._first_row = table, first_row
        self.last_row = first_row + len(table.values) - 1
        self.waiting: dict[int, list[Event]] = {}
        self.ratios = np.full(len(table.values), np.inf)

    def run(self, state: int, detector: Detector) -> None:
        rest = slice(detector.count - self._first_row, None)
        self.waiting[state], ratios, _ = detector.read(self._table.part(rest))
        self.ratios[rest] = np.minimum(self.ratios[rest], ratios)

    def next_event(self) -> tuple[int, int]:
        """Its row and its state. With none, the row after the last."""
        firsts = ((events[0].index, state) for state, events in self.waiting.items() if events)
        return min(firsts, default=(self.last_row + 1, 0))
