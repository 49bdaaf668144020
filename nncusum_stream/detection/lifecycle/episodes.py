"""Summing each statistic, and following each source's episode from its first crossing to its end.

This is the per-row arithmetic of `lifecycle.py`, which decides what the crossings mean.
"""

from typing import NamedTuple, Self

import numpy as np

from nncusum_stream.detection.lifecycle.cusum import EXPONENTS, StatisticKind, StatisticSpecs
from nncusum_stream.detection.lifecycle.recovery import (
    NO_SHIFT,
    SHORTEST_PAUSE,
    evidence_of_return,
    pause_needed,
)
from nncusum_stream.detection.numerics.arrays import Array, kernel

QUIET_ROWS = 50
"""Crossings that are closer together than this are taken to be of one event. By judgement."""

STRIDE = 8
"""The rows that a sudden statistic judges together. Chosen on the series."""

_LARGEST_RATIO = 10.0  # of an episode, which scores 99
_JUST_UNDER = 0.99  # of its limit, a sum stays while it may not cross
_UNDER_WAY = 0.25  # of its limit, a sum is likely to cross. By judgement
_RELAPSE = 300  # rows. Chosen on the series
_NEVER = -(2**62)
_SUDDEN = int(StatisticKind.SUDDEN)


class Crossing(NamedTuple):
    """A statistic above its limit that opened an episode, or had been quiet for `QUIET_ROWS`."""

    source: int
    statistic: int
    run_length: int  # rows since it was last 0
    opens: bool


class ExpectedRows(NamedTuple):
    """Each row's residuals, and the standardised level and spread that they are measured from."""

    residuals: Array  # all (rows, columns)
    level: Array
    spread: Array


class Episodes(NamedTuple):
    # For each statistic:
    sums: Array
    run_lengths: Array
    crossed: Array  # the row of its latest crossing
    # For each source:
    is_open: Array
    is_alarm: Array  # whether its episode raised an alarm
    holds: Array  # whether the change lasts as long as its episode does
    opened: Array  # the row of its first crossing
    shown: Array  # the latest row in which its fault showed
    first_run: Array
    gaps: Array  # (sources, 4), as `pause_needed` takes them
    shifts: Array  # (sources, 4): a `Shift`
    progress: Array  # toward its end
    ratios: Array  # the sum of its crossings' ratios

    @classmethod
    def start(cls, specs: StatisticSpecs) -> Self:
        statistics, sources = len(specs.thresholds), len(specs.columns)
        return cls(
            sums=np.zeros(statistics),
            run_lengths=np.zeros(statistics, np.int64),
            crossed=np.full(statistics, _NEVER),
            is_open=np.zeros(sources, bool),
            is_alarm=np.zeros(sources, bool),
            holds=np.zeros(sources, bool),
            opened=np.full(sources, -1),
            shown=np.full(sources, -1),
            first_run=np.zeros(sources),
            gaps=np.zeros((sources, 4)),
            shifts=np.zeros((sources, len(NO_SHIFT))),
            progress=np.zeros(sources),
            ratios=np.zeros(sources),
        )

    def advance(
        self,
        specs: StatisticSpecs,
        limits: Array,
        increments: Array,
        may_cross: Array,
        expected: ExpectedRows,
        first: int,
    ) -> tuple[Array, list[Crossing]]:
        """Read rows up to the first with a `Crossing`, or in which the last episode ends.

        Args:
            rules: The statistics.
            limits: Their thresholds at the present `alarm_at`.
            increments: (rows, statistics).
            may_cross: (rows, sources), or with no rows if all may.
            expected: For those rows. It is read only for episodes that are shifts.
            first: The index of the first row.

        Returns:
            Each row's ratio, as `score_of` takes it, and the last row's crossings, highest first.
        """
        ratios, found = _advance(self, specs, limits, increments, may_cross, expected, first)
        ordered = sorted(found.tolist(), key=lambda crossing: -crossing[-1])
        return ratios, [Crossing(int(s), int(k), int(n), bool(o)) for s, k, n, o, _ in ordered]


@kernel
def _advance(
    state: Episodes,
    specs: StatisticSpecs,
    limits: Array,
    increments: Array,
    may_cross: Array,
    expected: ExpectedRows,
    first: int,
) -> tuple[Array, Array]:
    sums, run_lengths, is_open = state.sums, state.run_lengths, state.is_open
    thresholds, cumulative, kinds, edges = specs[:4]
    ratios, crossings = np.zeros(len(increments)), np.empty((len(is_open), 5))
    highest, found = np.zeros(len(EXPONENTS)), 0
    for i in range(len(increments)):
        highest[:] = 0
        has_ended = False
        for source in range(len(is_open)):
            is_barred, is_over = len(may_cross) > 0 and not may_cross[i, source], False
            for k in range(edges[source], edges[source + 1]):
                total = max(sums[k] * cumulative[k] + increments[i, k], 0.0)
                sums[k] = total = min(total, _JUST_UNDER * limits[k]) if is_barred else total
                run_lengths[k] = (run_lengths[k] * cumulative[k] + 1) * (total > 0)
                if total > highest[kinds[k]] * thresholds[k]:
                    highest[kinds[k]] = total / thresholds[k]
                is_over |= total > limits[k]
            if is_over:
                found += _cross(state, specs, limits, source, first + i, crossings[found])
            if is_open[source]:
                has_ended |= _test_for_end(state, specs, expected, source, i, first + i)
                fading = state.ratios[source] * (1 - state.progress[source])
                fading *= is_open[source] and state.holds[source]
                ratios[i] = max(ratios[i], fading)
        for kind in range(len(highest)):
            ratios[i] = max(ratios[i], _ratio(highest[kind], kind))
        if found or (has_ended and not (is_open & state.holds).any()):
            return ratios[: i + 1], crossings[:found]
    return ratios, crossings[:0]


@kernel
def _ratio(of_threshold: float, kind: int) -> float:
    if of_threshold == 0 or EXPONENTS[kind] == 2:
        return of_threshold
    return float(of_threshold ** (EXPONENTS[kind] / 2))


@kernel
def _cross(
    state: Episodes, specs: StatisticSpecs, limits: Array, source: int, index: int, crossing: Array
) -> bool:
    """Open or confirm the source's episode. True if it wrote a `crossing` to be reported."""
    opens, ratio, is_reported = not state.is_open[source], 0.0, False
    run_length = pause = 0  # of a statistic that would cross again if the fault lasted
    for k in range(specs.edges[source], specs.edges[source + 1]):
        if state.sums[k] > limits[k]:
            own = _ratio(state.sums[k] / specs.thresholds[k], specs.kinds[k])
            is_fresh = opens or index - state.run_lengths[k] - state.crossed[k] > QUIET_ROWS
            if is_fresh and not (is_reported and own <= crossing[4]):
                crossing[0], crossing[1], crossing[2] = source, k, state.run_lengths[k]
                crossing[3], crossing[4], is_reported = opens, own, True
            if specs.kinds[k] != _SUDDEN:
                run_length, pause = max(run_length, state.run_lengths[k]), index - state.crossed[k]
            ratio, state.crossed[k] = max(ratio, own), index
        # The statistics of a whole row see the same thing, so they start again together.
        if state.sums[k] > limits[k] or specs.columns[source] < 0:
            state.sums[k], state.run_lengths[k] = 0, 0
    gaps = state.gaps[source]
    if opens:
        state.is_open[source], state.holds[source], state.is_alarm[source] = True, True, False
        state.first_run[source], state.ratios[source], state.progress[source] = run_length, 0, 0
        gaps[:], state.shifts[source], state.opened[source] = 0, 0, index
        if specs.columns[source] >= 0 and pause < _RELAPSE:  # its last episode ended too soon
            gaps[3] = pause
    elif run_length and state.shifts[source, 0] == 0:
        gap = max(index - state.shown[source], run_length)
        gaps[0], gaps[1], gaps[2] = gaps[0] + 1, gaps[1] + gap, gaps[2] + gap**2
        gaps[3] = max(gaps[3], gap)
    if state.shifts[source, 0] == 0:
        state.shown[source] = index
    state.ratios[source] = max(min(state.ratios[source] + ratio, _LARGEST_RATIO), ratio)
    return is_reported


@kernel
def _test_for_end(
    state: Episodes,
    specs: StatisticSpecs,
    expected: ExpectedRows,
    source: int,
    row: int,
    index: int,
) -> bool:
    """Update an open episode's progress, and close it if it is over."""
    shift, column = state.shifts[source], specs.columns[source]
    if shift[0] == 0:
        needed = pause_needed(state.gaps[source], state.first_run[source], state.is_alarm[source])
        needed = np.floor(max(needed, SHORTEST_PAUSE * specs.reading_gaps[source]))
        state.progress[source] = min((index - state.shown[source]) / needed, 1.0)
    else:
        residual, level = expected.residuals[row, column], expected.level[row, column]
        if not np.isnan(residual) and (not specs.has_states[source] or level == shift[3]):
            spread, time = expected.spread[row, column], specs.correlation_times[source]
            duration = state.shown[source] - state.opened[source]
            evidence = evidence_of_return(shift, residual, level, spread, time, duration)
            evidence /= specs.reading_gaps[source] if specs.is_held[source] else 1
            state.progress[source] = min(max(state.progress[source] + evidence, 0.0), 1.0)
        if state.progress[source] == 0:
            state.shown[source] = index
    if state.progress[source] < 1:
        return False
    # The sudden statistics lag behind the rows. While they still cross, they would open it again.
    first, end = specs.edges[source], specs.edges[source + 1]
    is_only_sudden = shift[0] == state.first_run[source] == state.gaps[source, 0] == 0
    for k in range(first, end):
        if is_only_sudden and specs.kinds[k] != _SUDDEN and state.sums[k] > _UNDER_WAY:
            return False  # a test against the reference may be about to take over
        if specs.kinds[k] == _SUDDEN and index - state.crossed[k] <= 2 * STRIDE:
            return False
    state.is_open[source] = False
    state.sums[first:end], state.run_lengths[first:end] = 0, 0
    return True
