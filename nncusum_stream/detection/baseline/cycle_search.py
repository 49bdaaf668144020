"""Finding a reference's cycles. One is kept only if it forecasts turns that it never saw."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.baseline.clock import DAY, PERIODS, WEEK, Clock
from nncusum_stream.detection.baseline.cycle import Cycle
from nncusum_stream.detection.baseline.periods import (
    DAYS_IN_A_WEEK,
    proposed_periods,
    repetition,
)
from nncusum_stream.detection.baseline.template import Phases, fit_shape, fit_spread
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.autocorrelation import correlation_times
from nncusum_stream.detection.numerics.robust import means, medians, robust_spread

# All by judgement.
_MOST_CYCLES = 4
_MOST_ATTEMPTS = 8
_MOST_BINS = 2048  # each costs time in every row that has no time
_MOST_CELLS = 2_000_000  # bins times features: 16 MB of a profile
_UNEXPLAINED = 0.8  # the most of its variance that a cycle may leave in its best feature
_UNEXPLAINED_IF_COUNTED = 0.7  # a period in rows is the best of many, so it may match by luck
_UNEXPLAINED_PER_TURN = 0.15  # after the first, since a few turns may match by luck
_UNEXPLAINED_IN_STATES = 0.2  # where operating states would explain the feature too
_UNEXPLAINED_IN_A_MEMBER = 0.8
_FEW_REFRESHES = 250  # a held value that changes less often may match by luck too,
_UNEXPLAINED_IF_FEW = 0.3  # so it must match better
_FEWEST_TURNS_OF_PULSES = 2.9  # two lone pulses fit some period, wherever they are
_PULSES = 0.3  # of its standard deviation: the spread of most of such a feature's values
_FEWEST_TURNS_TO_ALIGN = 4
_FEWEST_ERRORS = 20  # independent ones, or a wandering feature may match itself by luck
_SIMPLER = 0.85  # a longer or looser cycle must leave no more than this of what a simpler leaves
_OUTAGES_PAY = 0.5  # likewise for one that allows outages, which can explain away more
_ROUND_ENOUGH = 0.03  # how near a period must be to one that schedules have
_SPARSEST_GRID = 8  # steps of the clock per row
_ALIGNMENTS = 4
_EXACTER = 0.95  # a period must leave no more than this of what a rounder one leaves
_LONGEST_SKIP = 1 / 6  # of the shortest period


class FittedCycle(NamedTuple):
    cycle: Cycle
    bins: Array  # of each reference row
    residuals: Array  # (rows, members), in spreads, each from a level that never saw its turn


class _Candidate(NamedTuple):
    period: float
    shortest: float
    phases: Phases
    unexplained: float
    clock: Clock | None = None
    longest_skip: int = 0


def find_cycles(
    rows: Array, times: Array | None, starts: Array, free: Array, has_states: Array
) -> list[FittedCycle]:
    """Each of the `free` features follows one cycle at most."""
    search, found = _Search(rows, times, starts, has_states), list[FittedCycle]()
    free, strength = free.copy(), np.where(free, search.strength, 0)
    for _ in range(_MOST_ATTEMPTS):
        lead = int(strength.argmax())
        if not strength[lead] or len(found) == _MOST_CYCLES:
            break
        strength[lead] = 0
        if trial := search.best_trial(lead):
            found.append(search.with_members(trial, lead, np.flatnonzero(free)))
            strength[found[-1].cycle.members], free[found[-1].cycle.members] = 0, False
    return found


class _Search:
    def __init__(self, rows: Array, times: Array | None, starts: Array, has_states: Array) -> None:
        self._rows, self._starts = rows, starts
        self._most_unexplained = np.where(has_states, _UNEXPLAINED_IN_STATES, 1)
        self._most_bins = min(_MOST_BINS, _MOST_CELLS // rows.shape[1])
        self._by_rows = repetition(rows)
        self.strength = self._by_rows.max(0)
        self._grid = None if times is None else _Grid.of(times)
        if self._grid:
            self._by_clock = repetition(self._grid.spread_out(rows))
            self.strength = np.maximum(self.strength, self._by_clock.max(0))

    def best_trial(self, lead: int) -> _Candidate | None:
        by_clock = _simplest(self._by_the_clock(lead))
        counted = _simplest(self._by_the_count(lead))
        best = _simplest([by_clock, counted])
        if counted and len(self._rows) >= _FEWEST_TURNS_TO_ALIGN * counted.shortest:
            best = _simplest([best, self._aligned(lead, counted, 0)])
            bins_in_shortest = counted.phases.bin_count * counted.shortest / counted.period
            with_outages = self._aligned(lead, counted, int(_LONGEST_SKIP * bins_in_shortest))
            best = _simplest([best, with_outages], _OUTAGES_PAY)
        return best if best and self._is_convincing(lead, best) else None

    def _is_convincing(self, lead: int, trial: _Candidate) -> bool:
        values, turns = self._rows[:, [lead]], len(self._rows) / trial.shortest
        allowed = min(
            _UNEXPLAINED, _UNEXPLAINED_PER_TURN * (turns - 1), self._most_unexplained[lead]
        )
        if not trial.clock:
            allowed = min(allowed, _UNEXPLAINED_IF_COUNTED)
        if np.count_nonzero(np.diff(values[np.isfinite(values)])) < _FEW_REFRESHES:
            allowed = min(allowed, _UNEXPLAINED_IF_FEW)
        if trial.longest_skip:  # skipping can fold any slow wandering into something like a cycle
            allowed = min(allowed, _UNEXPLAINED_IF_FEW)
        if trial.unexplained > allowed:
            return False
        errors = fit_shape(values, trial.phases).errors
        time = correlation_times(np.nan_to_num(errors - means(errors))).for_mean[0]
        return bool(max(2 * turns, len(errors) / time) >= _FEWEST_ERRORS)

    def with_members(self, trial: _Candidate, lead: int, free: Array) -> FittedCycle:
        unexplained = fit_shape(self._rows[:, free], trial.phases).unexplained
        # A feature that keeps a cycle of its own far better is left for that one.
        follows = unexplained < np.minimum(_UNEXPLAINED_IN_A_MEMBER, 1 - self.strength[free] / 2)
        follows &= unexplained < self._most_unexplained[free]
        order = np.argsort(np.where(free == lead, -1, unexplained), kind="stable")
        return self._fitted(trial, free[order][(follows | (free == lead))[order]])

    def _fitted(self, trial: _Candidate, members: Array) -> FittedCycle:
        shape, bins = fit_shape(self._rows[:, members], trial.phases), trial.phases.bins
        spread = fit_spread(shape, bins)
        cycle = Cycle(
            members,
            shape.level,
            spread,
            trial.period,
            trial.shortest,
            trial.longest_skip,
            trial.clock,
        )
        return FittedCycle(cycle, bins, shape.errors / spread[bins])

    def _trial(self, lead: int, period: float, shortest: float, phases: Phases) -> _Candidate:
        unexplained = float(fit_shape(self._rows[:, [lead]], phases).unexplained[0])
        return _Candidate(period, shortest, phases, unexplained)

    def _by_the_clock(self, lead: int) -> Iterator[_Candidate]:
        if not (grid := self._grid):
            return
        proposed = grid.step * np.array(proposed_periods(self._by_clock[:, lead]))
        periods = [p for p in PERIODS if (np.abs(proposed / p - 1) < _ROUND_ENOUGH).any()]
        for seconds in periods:
            count = min(round(seconds / grid.step), self._most_bins)
            clock = Clock(float(seconds), grid.origin(seconds / count), grid.step)
            phases = Phases.at(clock.positions(grid.times, count), count)
            trial = self._trial(lead, seconds / grid.step, periods[0] / grid.step, phases)
            yield trial._replace(clock=clock)

    def _by_the_count(self, lead: int) -> Iterator[_Candidate]:
        def folded(period: float, shortest: float) -> _Candidate:
            count = min(round(period), self._most_bins)
            phases = Phases.at(np.arange(len(self._rows)) * (count / period), count)
            return self._trial(lead, period, shortest, phases)

        proposed = proposed_periods(self._by_rows[:, lead])
        pulses = _is_pulses(self._rows[:, lead])
        for period in proposed:
            multiple = round(period / proposed[0])
            is_week = multiple == DAYS_IN_A_WEEK
            if pulses and len(self._rows) < _FEWEST_TURNS_OF_PULSES * period and not is_week:
                continue
            trials = (folded(multiple * near, near) for near in _periods_near(proposed[0]))
            yield from filter(None, [_simplest(trials, _EXACTER)])

    def _aligned(self, lead: int, trial: _Candidate, longest_skip: int) -> _Candidate:
        """With the phases that tracking finds, for a reference that slips or has several starts."""
        edges = [*np.flatnonzero(self._starts), len(self._rows)]
        for _ in range(_ALIGNMENTS):
            cycle = self._fitted(trial._replace(longest_skip=longest_skip), np.array([lead])).cycle
            bins = np.concatenate(
                [_tracked(cycle, self._rows[first:end]) for first, end in pairwise(edges)]
            )
            count = len(cycle.level)
            turns = np.cumsum(self._starts | (np.diff(bins, prepend=0) < -count / 2))
            before, trial = trial, self._trial(lead, *trial[:2], Phases(turns, bins, count))
            if trial.unexplained > before.unexplained * (1 + _SIMPLER) / 2:
                break
        return trial._replace(longest_skip=longest_skip)


def _is_pulses(column: Array) -> bool:
    """Whether it keeps one level but for brief events, or is a switch."""
    values = column[np.isfinite(column)]
    return bool(robust_spread(values - medians(values)) < _PULSES or len(np.unique(values)) == 2)


def _tracked(cycle: Cycle, rows: Array) -> Array:
    return cycle.locate(cycle.start(), rows, None)


def _periods_near(rows: float) -> list[float]:
    """The roundest first. Most are a whole number of rows, and many are a day of round steps."""
    days = [DAY / step for step in PERIODS if abs(DAY / step / rows - 1) < _ROUND_ENOUGH]
    whole = [float(round(rows) + step) for step in (0, -1, 1)]
    return [period for period in dict.fromkeys([*days, *whole, rows]) if period > 2]


def _simplest(trials: Iterable[_Candidate | None], needed: float = _SIMPLER) -> _Candidate | None:
    """The first, unless a later one leaves under the `needed` share of what that leaves."""
    best = None
    for trial in filter(None, trials):
        if best is None or trial.unexplained < needed * best.unexplained:
            best = trial
    return best


class _Grid(NamedTuple):
    """The reference's rows at even steps of time."""

    times: Array
    step: float
    places: Array

    @classmethod
    def of(cls, times: Array) -> "_Grid | None":
        known = np.flatnonzero(np.isfinite(times))
        if len(known) < len(times) / 2:
            return None
        times = np.interp(np.arange(len(times)), known, times[known])
        order = np.argsort(times, kind="stable")
        steps = np.diff(times[order]) % WEEK  # whole weeks between stretches change no phase
        if not steps.any():
            return None
        usual = np.median(steps[steps > 0])
        step = float(steps[steps <= 1.5 * usual].mean())  # for rows that come at even steps
        if np.mean(np.abs(steps - usual) < usual / 2) < 0.8:
            step = float(np.minimum(steps, np.quantile(steps[steps > 0], 0.99)).mean())
        if steps.sum() / step > _SPARSEST_GRID * len(times):
            return None
        places = np.empty(len(times), int)
        places[order] = np.round(np.r_[0, np.cumsum(steps)] / step)
        return cls(times, step, places)

    def spread_out(self, rows: Array) -> Array:
        table = np.full((self.places.max() + 1, rows.shape[1]), np.nan, np.float32)
        table[self.places] = rows
        return table

    def origin(self, bin_seconds: float) -> float:
        """Such that rows fall in the middle of their bins."""
        turn = np.exp(2j * np.pi * (self.times % bin_seconds) / bin_seconds).mean()
        return float(np.angle(turn) / (2 * np.pi) * bin_seconds)
