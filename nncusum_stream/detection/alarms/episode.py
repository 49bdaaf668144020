"""How long a change lasts, and which crossings are alarms.

A CUSUM starts again after each crossing, so a lasting change crosses again and again. The first
crossing opens an episode and the rest confirm it. When confirmations stop for much longer than they
have ever paused, the episode is over. Each source of crossings has episodes of its own, and the
stream has recovered when none is left.
"""

from dataclasses import dataclass, field
from enum import Enum
from math import sqrt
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
_GAP_SPREADS = 10  # derived: an exponential gap is this far above its mean once in 60,000
_FIRST_GAPS = 2  # until there are more, gaps are taken to be exponential
_ENOUGH_GAPS = 10  # to tell the usual one without the run that led to the first crossing
_NEWS_AFTER = 50  # rows of quiet. Chosen on the series
_QUIET_RUN_LENGTHS = 3  # and so many of its own, or a slow source may just have caught up
_RELAPSE = 300  # rows after a recovery in which a change may be the same one again
_SAME_TROUBLE = 1000  # rows in which a feature that returns during a change is not news again

# A faint change crosses this seldom. It is overtaken by so many crossings, so much sooner.
_FAINT_GAP = 60
_EARLY_CROSSINGS = 3
_SOONER = 8


class Role(Enum):
    """What a source's crossings say."""

    RECURRING = "there is a change, again and again while it lasts"
    NEWS = "something new has just happened"
    HOLDING = "a known change goes on"


@dataclass
class Episode:
    confirmed: int  # the row of the latest crossing
    crossings: int
    total_gap: int
    longest_gap: int
    total_square_gap: int | None = None  # None if the gaps' spread is not to count
    first_run: int = 0  # it stands in for a gap, though it may have begun by chance, long before
    early_crossings: int = 0  # in a row, that came far sooner than usual
    lone_echo: bool = False  # it has crossed once, during a change, and raised no alarm
    blamed: list[int] = field(default_factory=list)  # the columns that its alarms named first

    @property
    def deadline(self) -> int:
        """The row at which it is over, unless a crossing comes first."""
        if self.lone_echo:  # most likely just the jolt of that change's start or end
            return self.confirmed + _bounded(_LONGEST_GAPS * self.total_gap)
        gaps = _USUAL_GAPS + _GAPS_WHILE_UNSURE / self.crossings
        patience = max(self._usual_gap * gaps, _LONGEST_GAPS * self.longest_gap)
        if self.total_square_gap is not None:
            scatter = self.total_square_gap - self.total_gap * self._usual_gap
            variance = (scatter + _FIRST_GAPS * self._usual_gap**2) / (self.crossings + _FIRST_GAPS)
            patience = max(patience, self._usual_gap + _GAP_SPREADS * sqrt(max(variance, 0)))
        return self.confirmed + _bounded(patience)

    def confirm(self, index: int, settled: bool) -> bool:
        """Count a crossing. True if this faint change has been joined by a far plainer one."""
        gap = index - self.confirmed
        early = self._usual_gap >= _FAINT_GAP and gap <= self._usual_gap / _SOONER
        self.early_crossings = self.early_crossings + 1 if early else 0
        self.confirmed, self.lone_echo = index, False
        if early and settled:  # it may belong to another change, so it must not count as a gap
            return self.early_crossings >= _EARLY_CROSSINGS
        self.crossings += 1
        self.total_gap += gap
        self.longest_gap = max(self.longest_gap, gap)
        if self.total_square_gap is not None:
            self.total_square_gap += gap**2
        if self.crossings == _ENOUGH_GAPS:
            self._shorten_first_run()
        return False

    def _shorten_first_run(self) -> None:
        if self.total_square_gap is not None and self.first_run > self.longest_gap:
            self.total_gap -= self.first_run - self.longest_gap
            self.total_square_gap -= self.first_run**2 - self.longest_gap**2

    def blame(self, column: int) -> bool:
        """False if it was blamed already."""
        if column in self.blamed:
            return False
        self.blamed.append(column)
        return True

    @property
    def _usual_gap(self) -> float:
        return self.total_gap / self.crossings


class Verdict(Enum):
    NOTHING_NEW = 0
    ALARM = 1
    ALARM_IF_ELSEWHERE = 2  # unless it is about a feature that is already blamed


@dataclass
class Episodes:
    """A stream's changes, one after another."""

    layered: bool
    relapses: bool  # whether a change may pause and return, as in part of each cycle of a series
    by_source: list[Episode | None]
    inherited: Episode | None = None  # from another detector, until a source here confirms it
    alarmed: int | None = None  # the latest alarm's row, or a failed adaptation's; None when calm
    recovered: int | None = None  # the row after the last recovery
    last_shown: int = -1  # the latest row in which a change showed

    @classmethod
    def start(cls, sources: int, layered: bool, dependent: bool) -> Self:
        return cls(layered, dependent and not layered, [None] * sources)

    def inherit(self, index: int) -> None:
        self.inherited, self.alarmed = self._begin(index, SETTLING // 2), index
        self.last_shown = index

    @property
    def deadline(self) -> int:
        """The row at which the stream has recovered, unless a crossing comes first."""
        return max(episode.deadline for episode in self._all)

    def settled(self, index: int) -> bool:
        return self.alarmed is None or index - self.alarmed >= SETTLING

    def going_on(self, source: int, index: int) -> Episode | None:
        episode = self.by_source[source]
        return episode if episode and index <= episode.deadline else None

    def is_blamed(self, column: int, index: int) -> bool:
        return any(column in e.blamed for e in self._all if index <= e.deadline)

    def cross(self, source: int, role: Role, index: int, run_length: int) -> Verdict:
        """Take in a crossing. The caller sets `alarmed` if it raises an alarm."""
        inherited, self.inherited = self.inherited, None
        if inherited and self.layered:
            self.by_source[source], self.alarmed = self._begin(index, run_length), index
            return Verdict.NOTHING_NEW
        before = self.by_source[source] = inherited or self.by_source[source]
        if role is Role.RECURRING and (episode := self.going_on(source, index)):
            if not episode.confirm(index, self.settled(index)):
                return Verdict.NOTHING_NEW
            self.by_source[source] = self._begin(index, run_length)
            return Verdict.ALARM

        episode = self.by_source[source] = self._begin(index, run_length)
        if before and role is Role.RECURRING and index - before.confirmed < _SAME_TROUBLE:
            episode.blamed = before.blamed
        if self.alarmed is None:
            return Verdict.ALARM
        if role is Role.NEWS:
            stirred = max(self.alarmed, before.confirmed) if before else self.alarmed
            return Verdict.ALARM if index - stirred > _NEWS_AFTER else Verdict.NOTHING_NEW
        episode.lone_echo = role is Role.RECURRING
        if role is Role.RECURRING and began_after(self.alarmed, index, run_length):
            return Verdict.ALARM_IF_ELSEWHERE
        return Verdict.NOTHING_NEW

    def end(self, index: int) -> None:
        self.by_source = [None] * len(self.by_source)
        self.inherited, self.alarmed, self.recovered = None, None, index + 1

    @property
    def _all(self) -> list[Episode]:
        return [episode for episode in (*self.by_source, self.inherited) if episode]

    def _begin(self, index: int, run_length: int) -> Episode:
        pause = index - self.recovered if self.relapses and self.recovered else 0
        return Episode(
            confirmed=index,
            crossings=1,
            total_gap=run_length,
            longest_gap=pause if pause < _RELAPSE else 0,
            total_square_gap=run_length**2 if self.layered else None,
            first_run=run_length,
        )


def _bounded(patience: float) -> int:
    return int(min(max(patience, SHORTEST_PATIENCE), _LONGEST_PATIENCE))


def began_after(earlier: int, index: int, run_length: int) -> bool:
    """Whether a crossing at row `index` is of something that was not there at the `earlier` row."""
    quiet = index - run_length - earlier
    return quiet >= max(_NEWS_AFTER, _QUIET_RUN_LENGTHS * run_length)
