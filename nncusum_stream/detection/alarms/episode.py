"""How long a change lasts.

The CUSUM starts again after each crossing, so a lasting change crosses again and again. The
first crossing is the alarm and the rest confirm it. When confirmations stop for much longer
than they have ever paused, the stream has recovered.
"""

from dataclasses import dataclass
from typing import Self

# All by judgement, and held to one alarm per change by `tests/detection/test_default_method.py`.
SHORTEST_PATIENCE = 30
"""The fewest rows without a crossing that make a recovery."""

SETTLING = 100
"""Rows after an alarm in which whatever else moves is part of the same change."""

_LONGEST_PATIENCE = 3000
_USUAL_GAPS = 3  # of patience
_GAPS_WHILE_UNSURE = 4  # more, divided by the number of crossings that the usual gap rests on
_LONGEST_GAPS = 2.5
_RELAPSE = 300  # rows after a recovery in which a change may be the same one again

# A faint change crosses this seldom. It is overtaken by so many crossings, so much sooner.
_FAINT_GAP = 60
_EARLY_CROSSINGS = 3
_SOONER = 8


@dataclass
class Episode:
    alarmed: int  # the row of the latest change event, or of a failed attempt to adapt
    confirmed: int  # the row of the latest crossing
    crossings: int
    total_gap: int
    longest_gap: int
    early_crossings: int = 0  # in a row, that came far sooner than usual

    @classmethod
    def begin(cls, index: int, run_length: int, pause: int = 0) -> Self:
        """`pause` is how long ago the last change ended, if this may be the same one."""
        longest_gap = pause if pause < _RELAPSE else 0
        return cls(index, index, crossings=1, total_gap=run_length, longest_gap=longest_gap)

    @classmethod
    def taken_over(cls, index: int) -> Self:
        """One that another detector raised, whose crossings are not known."""
        return cls.begin(index, SETTLING // 2)

    @property
    def deadline(self) -> int:
        """The row at which the stream has recovered, unless a crossing comes first."""
        gaps = _USUAL_GAPS + _GAPS_WHILE_UNSURE / self.crossings
        patience = max(self._usual_gap * gaps, _LONGEST_GAPS * self.longest_gap)
        return self.confirmed + int(min(max(patience, SHORTEST_PATIENCE), _LONGEST_PATIENCE))

    @property
    def overtaken(self) -> bool:
        """Whether this faint change has been joined by a far plainer one, which is news."""
        return self.early_crossings >= _EARLY_CROSSINGS and self.settled(self.confirmed)

    def settled(self, index: int) -> bool:
        return index - self.alarmed >= SETTLING

    def confirm(self, index: int) -> None:
        """Count a crossing."""
        gap = index - self.confirmed
        early = self._usual_gap >= _FAINT_GAP and gap <= self._usual_gap / _SOONER
        self.early_crossings = self.early_crossings + 1 if early else 0
        self.confirmed = index
        if early and self.settled(index):
            return  # it may belong to another change, so it must not shorten the usual gap
        self.crossings += 1
        self.total_gap += gap
        self.longest_gap = max(self.longest_gap, gap)

    @property
    def _usual_gap(self) -> float:
        return self.total_gap / self.crossings


@dataclass
class Episodes:
    """A stream's changes, one after another. This decides which crossings are alarms."""

    relapses: bool  # whether a change may pause and return, as in part of each cycle of a series
    current: Episode | None = None
    recovered: int | None = None  # the row after the last recovery

    def is_alarm(self, index: int, run_length: int) -> bool:
        """Take in a crossing. It begins an episode, or else confirms the current one."""
        if self.current:
            self.current.confirm(index)
            if not self.current.overtaken:
                return False
        pause = index - self.recovered if self.relapses and self.recovered else 0
        self.current = Episode.begin(index, run_length, pause)
        return True

    def end(self, index: int) -> None:
        self.current, self.recovered = None, index + 1
