"""The state machine that decides, for every method, what is a new alarm and when a change ends.

    NORMAL   -- any finding ------------------> CHANGED, with an alarm
    CHANGED  -- a finding that is new --------> CHANGED, with an alarm
    CHANGED  -- any other finding ------------> CHANGED
    INHERITED -- any finding -----------------> CHANGED
    CHANGED or INHERITED -- no episode holds -> NORMAL, with a recovery

A finding is new if it began well after the last alarm, and is about a feature that no open episode
has named, or one that has moved farther still.
"""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, Self

from nncusum_stream.detection.lifecycle.cusum import StatisticSpecs
from nncusum_stream.detection.lifecycle.episodes import QUIET_ROWS, Episodes

# All by judgement, and held to one alarm per change by `tests/detection/test_lifecycle.py`.
_QUIET_RUN_LENGTHS = 3  # since the last alarm, or a slow statistic may just have caught up
_SAME_TROUBLE = 1000  # rows in which a column that fails a check again is not new
_INHERITED_GAP = 50  # rows, taken as the usual gap between the crossings of an inherited change


class Phase(Enum):
    NORMAL = "normal"
    CHANGED = "changed"
    INHERITED = "in a change that another detector raised, which no crossing has yet confirmed"


class Signal(NamedTuple):
    """Evidence of a change, with the facts that decide whether it is new."""

    source: int
    length: int  # rows from its start to its crossing
    column: int  # the one most responsible
    is_check: bool = False  # a failed check is another kind of fault than a feature that moved
    is_farther: bool = False  # its column has moved farther than in the change so far
    is_expected: bool = False  # it follows from a fault that is known already


@dataclass
class Lifecycle:
    episodes: Episodes  # the last source is for an inherited change
    named: list[list[int]]  # each is a source, a column that it has named, and the row when it did
    alarmed: int = -1  # the row of the latest alarm, or -1 in the normal phase
    recovered: int = -1  # the row after the last recovery, or -1

    @classmethod
    def start(cls, specs: StatisticSpecs) -> Self:
        return cls(Episodes.start(specs), [])

    @property
    def phase(self) -> Phase:
        if self.alarmed < 0:
            return Phase.NORMAL
        return Phase.INHERITED if self.episodes.is_open[-1] else Phase.CHANGED

    @property
    def was_inherited(self) -> bool:
        """Whether the present change began before this detector did."""
        return bool(self.episodes.is_alarm[-1])

    @property
    def last_shown(self) -> int:
        """The latest row in which the change showed."""
        return int((self.episodes.shown * self.episodes.holds).max())

    @property
    def has_ended(self) -> bool:
        return self.alarmed >= 0 and not (self.episodes.is_open & self.episodes.holds).any()

    def inherit(self, index: int) -> None:
        """Go on with a change that stood at this row."""
        episodes, self.alarmed = self.episodes, max(index, 0)
        episodes.is_open[-1] = episodes.is_alarm[-1] = episodes.holds[-1] = True
        episodes.shown[-1], episodes.first_run[-1], episodes.ratios[-1] = index, _INHERITED_GAP, 1

    def is_alarm(self, signal: Signal, index: int) -> bool:
        """Take in a finding at this row."""
        phase, is_named = self.phase, self._is_named(signal, index)
        self._name(signal, index)
        if phase is Phase.INHERITED:
            self.episodes.is_open[-1], self.alarmed = False, index
            self.episodes.is_alarm[signal.source] = True
            return False
        is_known = (is_named and not signal.is_farther) or signal.is_expected
        if phase is Phase.CHANGED and (is_known or not self.is_late(index, signal.length)):
            return False
        self.episodes.is_alarm[signal.source], self.alarmed = True, index
        return True

    def is_late(self, index: int, length: int) -> bool:
        """Whether something `length` rows old at row `index` began well after the last alarm."""
        return began_after(self.alarmed, index, length)

    def end(self, specs: StatisticSpecs, index: int) -> None:
        """Return to the normal phase. Single features keep the sums that they have gathered."""
        fresh, old = Episodes.start(specs), self.episodes
        kept = (specs.columns >= 0).repeat(specs.edges[1:] - specs.edges[:-1])
        fresh.sums[kept], fresh.run_lengths[kept] = old.sums[kept], old.run_lengths[kept]
        fresh.crossed[kept] = old.crossed[kept]
        self.episodes, self.named, self.alarmed, self.recovered = fresh, [], -1, index + 1

    def _is_named(self, signal: Signal, index: int) -> bool:
        for source, column, row in self.named:
            if column != signal.column:
                continue
            if source == signal.source and signal.is_check:
                return index - row < _SAME_TROUBLE
            if not signal.is_check and self.episodes.is_open[source]:
                return True
        return False

    def _name(self, signal: Signal, index: int) -> None:
        entry = [signal.source, signal.column]
        self.named = [*(each for each in self.named if each[:2] != entry), [*entry, index]]

    def forget(self, source: int) -> None:
        """The source has a new episode, so what it named in the last one no longer stands."""
        self.named = [each for each in self.named if each[0] != source]


def began_after(earlier: int, index: int, length: int) -> bool:
    """Whether something `length` rows old at row `index` was not yet there at the `earlier` row."""
    return index - length - earlier >= max(QUIET_ROWS, _QUIET_RUN_LENGTHS * length)
