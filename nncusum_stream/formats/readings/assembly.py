"""From one stream's readings to its rows, by the readings' own times and order.

A row holds at most one reading of each series, so it ends before the first series repeats, at the
gap that parts one round of readings from the next. Each series' next reading is forecast from its
period. A row closes as soon as all that is forecast for it has come, or else when one of its
series has reported `PATIENCE` more times, or more where bursts have been longer. No clock is
read, so a replay gives the same rows.
"""

import math
from bisect import insort
from collections.abc import Collection, Sequence
from itertools import pairwise, repeat
from operator import itemgetter
from statistics import median_low
from typing import NamedTuple

import msgspec

from nncusum_stream.formats.readings.lockstep import Lockstep
from nncusum_stream.limits import MOST_FEATURES
from nncusum_stream.serde.schema import stored_names
from nncusum_stream.tabular.cells import Cell
from nncusum_stream.tabular.labels import TIME

# All by judgement.
PATIENCE = 4  # records of one series
_MOST_PATIENCE = 60
_MOST_WAITING = 100  # readings of one series, however few records they came in
_MOST_BEHIND = 100_000  # readings
_STEPS = 3  # the shortest of a series' last so many is its period, so an outage does not count
_WHOLE_GAP = 0.75  # of a period, with no reading, surely lies between two rounds
_SAME_PACE = 1.5  # times the shortest period
_FORGOTTEN = 1000  # rows without a series
_TICK = 0.001  # seconds between readings that have no time


class Reading(NamedTuple):
    name: str  # of its series
    value: Cell
    time: float  # in seconds; NaN if it has none


class _Waiting(NamedTuple):
    time: float
    value: Cell
    turn: int


class _Next(NamedTuple):
    """A series' next two readings, as they wait or are forecast."""

    first: float
    second: float
    period: float
    name: str
    has_come: bool  # the first


class _SeriesState(msgspec.Struct, array_like=True):
    waiting: list[_Waiting] = []  # by time
    turns: int = 0  # how many records have had it
    last: float | None = None  # the time of its latest reading that waits no more
    steps: list[float] = []  # between the last few of those
    row: int = 0  # how many rows were closed then

    def passed(self, time: float, rows: int) -> None:
        if self.last is not None and time >= self.last:
            self.steps = [*self.steps[1 - _STEPS :], time - self.last]
        self.last, self.row = time, rows

    def upcoming(self, name: str) -> _Next | None:
        """By those that wait. None if none does."""
        if not (waiting := self.waiting):
            return None
        first, period = waiting[0].time, min(self.steps, default=math.inf)
        if self.last is not None and first >= self.last:
            period = min(period, first - self.last)
        second = waiting[1].time if len(waiting) > 1 else first + period
        return _Next(first, second, min(period, second - first), name, has_come=True)

    def expected(self, name: str, closed: float) -> _Next | None:
        """As `upcoming`, unless an earlier one is due that would not be too late for its row."""
        period = min(self.steps, default=None)
        if self.last is None or period is None or self.last + period < closed:
            return self.upcoming(name)
        if self.waiting and not self._has_skipped(self.last, period):
            return self.upcoming(name)
        return _Next(self.last + period, self.last + 2 * period, period, name, has_come=False)

    def _has_skipped(self, last: float, period: float) -> bool:
        """Whether its first that waits has overtaken another."""
        usual = median_low(self.steps)
        is_regular = 0 < usual <= _SAME_PACE * period
        return is_regular and self.waiting[0].time - last > _SAME_PACE * usual

    @property
    def waited(self) -> int:
        """How many records have had it since its first that waits."""
        return self.turns - self.waiting[0].turn if self.waiting else 0


class Assembler(msgspec.Struct, rename=stored_names("assembler")):
    """It is stored as it is, in a checkpoint."""

    series: dict[str, _SeriesState] = {}
    awaited: set[str] = set()  # by the oldest open row
    rows: int = 0  # closed since it started
    closed: float = -math.inf  # the latest time in those
    behind: list[Reading] = []  # older than that, and the last to have come
    behind_turns: dict[str, int] = {}
    carried: dict[str, Cell] = {}  # too late for their own rows, so kept for the next
    patience: int = PATIENCE  # more, once a series has come in longer bursts than that
    clock: float = 0.0  # for readings that have no time
    dated: bool = False
    late: int = 0  # readings that found no place in a row, since `take_late`
    lockstep: Lockstep | None = None  # while there is one, `series` stand as they were at its start

    def add(self, readings: Sequence[Reading]) -> list[dict[str, Cell]]:
        """Take one record's readings, and give the rows that they close."""
        if (step := self.lockstep) and readings:
            names, values, times = zip(*readings, strict=True)
            if times.count(times[0]) == len(times) and step.take(names, values, times[0]):
                return step.rows()
        return self._add_out_of_step(readings)

    def add_at(
        self, time: float, names: Sequence[str], values: Collection[Cell]
    ) -> list[dict[str, Cell]]:
        """As `add`, for readings of one time."""
        if (step := self.lockstep) and step.take(names, values, time):
            return step.rows()
        return self._add_out_of_step(list(map(Reading, names, values, repeat(time))))

    def _add_out_of_step(self, readings: Sequence[Reading]) -> list[dict[str, Cell]]:
        rows = self._leave_lockstep() + self._add(readings)
        if rows:
            self._try_lockstep()
        return rows

    def _add(self, readings: Sequence[Reading]) -> list[dict[str, Cell]]:
        names, rows = {reading.name for reading in readings}, []
        if len(self.series) + len(names) >= MOST_FEATURES and self._overflows(names):
            rows += self._restart()
        for name in names:
            if (series := self.series.get(name)) is None:
                series = self.series[name] = _SeriesState(row=self.rows)
            series.turns += 1
        self.awaited -= names
        for reading in sorted(map(self._timed, readings), key=itemgetter(2)):
            rows += self._take(reading)
        if self.behind and self._has_gone_back(names):
            behind, self.behind = self.behind, []
            return rows + self._restart() + self._add(behind)
        if (self.rows and not self.awaited) or any(
            self.series[n].waited >= self.patience for n in names
        ):
            rows += self._close_all_ready()
        self._forget()
        return rows

    def finish(self) -> list[dict[str, Cell]]:
        """The rows that are still open, when no more can come."""
        rows = self._leave_lockstep()
        while any(series.waiting for series in self.series.values()):
            rows.append(self._close(*self._oldest_row(forecast=False)))
        self.late += len(self.behind) + len(self.carried)
        self.behind, self.carried = [], {}
        return rows

    def take_late(self) -> int:
        late, self.late = self.late, 0
        return late

    def _try_lockstep(self) -> None:
        first = next(iter(self.series.values()), None)
        if not (first and self.dated) or self.behind or self.carried:
            return
        is_steady = len(first.steps) == _STEPS and min(first.steps) > 0
        alike: tuple[object, ...] = self.closed, first.steps, self.rows, []
        if is_steady and all(
            (s.last, s.steps, s.row, s.waiting) == alike for s in self.series.values()
        ):
            self.lockstep = Lockstep.after(list(self.series), self.closed, first.steps)

    def _leave_lockstep(self) -> list[dict[str, Cell]]:
        if (step := self.lockstep) is None:
            return []
        self.lockstep, self.closed, self.rows = None, step.last, self.rows + step.rounds
        self.clock = step.last if step.rounds else self.clock
        for series in self.series.values():
            series.last, series.steps, series.row = step.last, step.steps, self.rows
        come = [Reading(n, v, step.time) for n, v in step.values.items() if n not in step.awaited]
        return self._add(come) if come else []

    def _timed(self, reading: Reading) -> Reading:
        if reading.time == reading.time:
            self.clock, self.dated = reading.time, True
            return reading
        self.clock += _TICK
        return reading._replace(time=self.clock)

    def _take(self, reading: Reading) -> list[dict[str, Cell]]:
        name, value, time = reading
        series = self.series[name]
        if time < self.closed or (time == self.closed and not self._may_repeat(series, time)):
            self.behind.append(reading)
            return []
        if self.behind:
            self._carry()
        waiting = series.waiting
        if waiting and waiting[-1].time >= time:
            self._take_out_of_order(series, reading)
        else:
            waiting.append(_Waiting(time, value, series.turns))
        if len(waiting) > _MOST_WAITING:
            return [self._close(*self._oldest_row(forecast=False))]
        return []

    def _take_out_of_order(self, series: _SeriesState, reading: Reading) -> None:
        waiting, (_, value, time) = series.waiting, reading
        while waiting and waiting[-1].time > time and series.turns - waiting[-1].turn >= PATIENCE:
            waiting.pop()  # its clock was wrong: the series has long gone on without it
            self.late += 1
        is_twice = any((each.time, each.value) == (time, value) for each in waiting)
        if is_twice and min(series.steps, default=0) > 0:
            self.late += 1
        else:
            insort(waiting, _Waiting(time, value, series.turns), key=itemgetter(0))

    @staticmethod
    def _may_repeat(series: _SeriesState, time: float) -> bool:
        """Times may be coarser than the readings' pace, such as whole seconds at 10 a second."""
        return series.last == time and min(series.steps, default=0) == 0

    def _carry(self) -> None:
        """Time goes on, so those that were behind were only late."""
        for name, value, time in self.behind:
            series = self.series.setdefault(name, _SeriesState())
            if is_new := series.last is None or time > series.last:
                burst = self.behind_turns.get(name, 0)
                if burst > 1:
                    self.patience = max(self.patience, min(burst + PATIENCE, _MOST_PATIENCE))
            self.late += not is_new or name in self.carried
            if is_new:
                self.carried[name] = value
                series.passed(time, self.rows)
        self.behind, self.behind_turns = [], {}

    def _has_gone_back(self, names: set[str]) -> bool:
        """Whether the clock was set back: only old readings come, also of leading series."""
        for name in names:
            self.behind_turns[name] = self.behind_turns.get(name, 0) + 1
        newest = {reading.name: reading.time for reading in self.behind[-len(names) :]}
        repeats = {n for n, time in newest.items() if time <= (self.series[n].last or -math.inf)}
        is_long = any(
            self.behind_turns[name] > (PATIENCE if name in repeats else _MOST_PATIENCE)
            for name in names
        )
        return is_long or len(self.behind) > _MOST_BEHIND

    def _overflows(self, names: set[str]) -> bool:
        return len(self.series) + sum(name not in self.series for name in names) >= MOST_FEATURES

    def _restart(self) -> list[dict[str, Cell]]:
        rows = self.finish()
        self.series, self.awaited, self.behind_turns = {}, set(), {}
        self.rows, self.closed = 0, -math.inf
        return rows

    def _close_all_ready(self) -> list[dict[str, Cell]]:
        rows = []
        while waiting := [series for series in self.series.values() if series.waiting]:
            is_overdue = any(series.waited >= self.patience for series in waiting)
            readings, time = self._oldest_row(forecast=not is_overdue)
            self.awaited = {each.name for each in readings if not each.has_come}
            if self.awaited:
                break
            rows.append(self._close(readings, time))
        return rows

    def _oldest_row(self, forecast: bool) -> tuple[list[_Next], float]:
        """Its readings and its time. Without a `forecast`, only those that wait are in it."""
        every = (
            series.expected(name, self.closed) if forecast else series.upcoming(name)
            for name, series in self.series.items()
        )
        coming = sorted(filter(None, every))
        repeating = min(coming, key=itemgetter(1))
        # Where times are coarse, a series repeats at the very time of its first.
        before = [n for n in coming if n.first < repeating.second or n.first == repeating.first]
        return before[: _length_of_round(before, repeating)], repeating.first

    def _close(self, readings: list[_Next], time: float) -> dict[str, Cell]:
        row: dict[str, Cell] = {TIME: time if self.dated else None}
        self.rows += 1
        for each in readings:
            series = self.series[each.name]
            taken, row[each.name], _ = series.waiting.pop(0)
            series.passed(taken, self.rows)
            self.closed = max(self.closed, taken)
        for name, value in self.carried.items():
            self.late += name in row
            row.setdefault(name, value)
        self.carried, self.awaited = {}, set()
        return row

    def _forget(self) -> None:
        if self.rows >= 2 * _FORGOTTEN:
            self.rows -= _FORGOTTEN
            for name, series in list(self.series.items()):
                series.row -= _FORGOTTEN
                if series.row < 0 and not series.waiting:
                    del self.series[name]


def _length_of_round(readings: Sequence[_Next], repeating: _Next) -> int:
    """How many of them, in order of time, belong together. The rest are early for the next."""
    period = repeating.period
    if not 0 < period < math.inf:
        return len(readings)
    # A slow series that came between two rounds does not make a row of its own.
    start = next(k for k, each in enumerate(readings) if each.period <= _SAME_PACE * period)
    times = [*(each.first for each in readings[start:]), repeating.second]
    gaps = [later - earlier for earlier, later in pairwise(times)]
    whole = [k for k, gap in enumerate(gaps) if gap >= _WHOLE_GAP * period]
    large = max(gaps) / 2
    return start + 1 + (whole[0] if whole else max(k for k, gap in enumerate(gaps) if gap >= large))
