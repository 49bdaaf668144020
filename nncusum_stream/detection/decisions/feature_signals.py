"""What a crossing of one dependent feature says: when it began, and how the feature has moved."""

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.decisions.state import DetectorState
from nncusum_stream.detection.explain.description import RANGE_SPREADS
from nncusum_stream.detection.explain.onset import Cause
from nncusum_stream.detection.lifecycle.cusum import StatisticKind
from nncusum_stream.detection.lifecycle.episodes import STRIDE, Crossing
from nncusum_stream.detection.lifecycle.recovery import shift_of
from nncusum_stream.detection.lifecycle.state_machine import Signal
from nncusum_stream.detection.methods.series import SEE_SHIFTS, SeriesEnsemble
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.scorers.series.relation import Relation, relatives

# All by judgement.
_EARLIER_READINGS = 32  # before a sudden move, that give the level which it left
_FARTHER = 1.25  # times the farthest that it has been, a feature must go to be farther
_NEARLY = 0.5  # of its limit. Such a feature is named beside the one that crossed
_LEAST_SHIFT = 0.5  # standard deviations, the least allowance of `level`
_LEAST_SUDDEN_SHIFT = 4.0  # a smaller move may be in the normal range, and is left to `level`
_LATEST = 4  # readings that show which way it went


def signal_of(state: DetectorState, crossing: Crossing, recent: Block) -> Signal:
    bank = state.model.bank
    column, residuals = (
        int(bank.specs.columns[crossing.source]),
        _readings(state, crossing, recent),
    )
    if bank.scorer_names[crossing.statistic] not in SEE_SHIFTS:
        return Signal(crossing.source, crossing.run_length, column)
    if bank.specs.kinds[crossing.statistic] != StatisticKind.SUDDEN:
        return Signal(crossing.source, _length_of_excursion(residuals, crossing), column)
    length = _length_of_step(residuals, crossing.run_length)
    return Signal(crossing.source, length, column, is_farther=_is_farther(residuals, length))


def note_shift(state: DetectorState, crossing: Crossing, signal: Signal, recent: Block) -> None:
    """If the feature's level has shifted, its episode ends when that has returned."""
    bank, episodes = state.model.bank, state.lifecycle.episodes
    if bank.scorer_names[crossing.statistic] not in SEE_SHIFTS:
        return
    source, residuals = crossing.source, _readings(state, crossing, recent)
    length, earlier, least = signal.length, float(episodes.shifts[source, 1]), _LEAST_SHIFT
    if bank.specs.kinds[crossing.statistic] == StatisticKind.SUDDEN:
        length, least = max(length, crossing.run_length), _LEAST_SUDDEN_SHIFT
        before = residuals[:-length]
        before = before[np.isfinite(before)][-_EARLIER_READINGS:]
        # The rows before an inherited change were never seen.
        if len(before) and crossing.opens and not state.lifecycle.was_inherited:
            earlier = float(np.median(before))
    levels, _ = state.model.baseline.ranges(recent.rows.shape[1], recent.contexts[-length:])
    levels, residuals = levels[:, signal.column], residuals[-length:]
    if bank.specs.has_states[source]:
        residuals = np.where(levels == levels[-1], residuals, np.nan)
    values = recent.standardised[-length:, signal.column]
    if (shift := shift_of(residuals, values, float(levels[-1]), earlier, least)).size:
        episodes.shifts[source], episodes.progress[source] = shift, 0


def follows_from_another(state: DetectorState, crossing: Crossing) -> bool:
    """Whether a feature has only parted from one that is at fault already."""
    bank, series = state.model.bank, state.model.bank.ensemble_of[crossing.source]
    assert isinstance(series, SeriesEnsemble)
    sources, scorer = (
        np.flatnonzero(bank.specs.columns >= 0),
        bank.scorer_names[crossing.statistic],
    )
    if scorer == Relation.name:
        related = relatives(series.inputs.levels, crossing.source - sources[0])
    else:
        related = series.with_related(scorer, 1.0 * (sources == crossing.source)) > 0
    episodes = state.lifecycle.episodes
    others = (episodes.is_open & episodes.holds)[sources] & (sources != crossing.source)
    return bool(others[related].any())


def _readings(state: DetectorState, crossing: Crossing, recent: Block) -> Array:
    """The feature's residuals, with NaN where a held value is only repeated."""
    bank = state.model.bank
    column = bank.specs.columns[crossing.source]
    residuals = recent.rows[:, column].astype(float)
    if bank.specs.is_held[crossing.source]:
        residuals[np.diff(recent.standardised[:, column], prepend=np.nan) == 0] = np.nan
    return residuals


def cause_of_signal(
    state: DetectorState, crossing: Crossing, signal: Signal, others: list[int]
) -> Cause:
    """The feature that crossed comes first, then the `others` that did, then those near it."""
    bank, episodes = state.model.bank, state.lifecycle.episodes
    series = bank.ensemble_of[crossing.source]
    assert isinstance(series, SeriesEnsemble)
    sources = np.flatnonzero(bank.specs.columns >= 0)
    reach = np.maximum.reduceat(episodes.sums / state.limits, bank.specs.edges[: sources[-1] + 2])
    reach = np.where(episodes.is_open[sources] | (reach[sources] < _NEARLY), 0, reach[sources])
    just_crossed = np.isin(sources, [crossing.source, *others])
    lead = episodes.ratios[crossing.source]
    reach[just_crossed] = np.minimum(episodes.ratios[sources[just_crossed]] / lead, 1 - 1e-3)
    reach[sources == crossing.source] = 1
    evidence = np.zeros(len(state.model.columns.source))
    evidence[series.columns] = series.with_related(bank.scorer_names[crossing.statistic], reach**2)
    return Cause(signal.length, evidence)


def _length_of_step(values: Array, run_length: int) -> int:
    """The rows since the split of the latest readings into two means that differ most."""
    searched = np.isfinite(values[-run_length:]).sum() + 2 * STRIDE
    present = np.flatnonzero(np.isfinite(values))[-searched - _EARLIER_READINGS :]
    if len(present) < 2:
        return 1
    before, count = np.arange(1, len(present)), len(present)
    sums = np.cumsum(values[present] - values[present].mean())[:-1]
    contrasts = (np.abs(sums) / np.sqrt(before * (count - before)))[-searched:]
    return int(len(values) - present[int(contrasts.argmax()) - len(contrasts)])


def _length_of_excursion(values: Array, crossing: Crossing) -> int:
    """The run length of its CUSUM, less the normal rows with which that may have begun."""
    run = np.nan_to_num(values[-crossing.run_length :])
    if crossing.run_length == 1:  # a Shewhart chart has no run to go by
        run = np.nan_to_num(values)
    sums = np.abs(np.cumsum(run[::-1])) / np.sqrt(1 + np.arange(len(run)))
    length = int(sums.argmax()) + 1
    is_shift = abs(run[-length:].mean()) > run[-length:].std() and length > _LATEST
    is_whole = length > len(values) - _EARLIER_READINGS
    return (
        length if (is_shift and not is_whole) or crossing.run_length == 1 else crossing.run_length
    )


def _is_farther(values: Array, length: int) -> bool:
    """Whether the last `length` values lie beyond all before them on their side of 0."""
    before, since = (part[np.isfinite(part)] for part in np.split(values, [-length]))
    if len(before) < _EARLIER_READINGS or not len(since):
        return False
    level = since.mean()
    smooth = np.convolve(before, np.ones(_LATEST) / _LATEST, "valid") * np.sign(level)
    farthest = max(smooth.max(), np.abs(smooth).mean())
    is_beyond = abs(level) > max(_FARTHER * farthest, farthest + RANGE_SPREADS)
    return bool(is_beyond and abs(level) > 2 * since.std())
