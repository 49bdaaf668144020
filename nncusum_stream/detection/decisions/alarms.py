"""From crossings to findings, which the lifecycle judges, and from its alarms to events."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.decisions import feature_signals, recurrence
from nncusum_stream.detection.decisions.causes import cause_of, further_cause, only_blamable
from nncusum_stream.detection.decisions.state import DetectorState
from nncusum_stream.detection.decisions.unaffected import UnaffectedMonitor
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.explain import further_change
from nncusum_stream.detection.explain.onset import Cause, CrossingContext
from nncusum_stream.detection.lifecycle.cusum import StatisticKind
from nncusum_stream.detection.lifecycle.episodes import QUIET_ROWS, Crossing
from nncusum_stream.detection.lifecycle.recovery import SHORTEST_PAUSE
from nncusum_stream.detection.lifecycle.score import score_of
from nncusum_stream.detection.lifecycle.state_machine import Phase, Signal, began_after
from nncusum_stream.detection.memory.remembered import Memory
from nncusum_stream.detection.methods.bank import MEMORY
from nncusum_stream.detection.methods.ensemble import Ensemble
from nncusum_stream.detection.methods.independent import IndependentEnsemble
from nncusum_stream.detection.methods.series import SEE_RELATIONS
from nncusum_stream.detection.numerics.arrays import Array

LOOK_EVERY = SHORTEST_PAUSE
"""Rows between two looks for a further change in the rows since the alarm."""

_SETTLING = 2 * QUIET_ROWS  # rows after an alarm before the first such look


@dataclass
class CurrentRow:
    """The row that the detector has just read."""

    state: DetectorState
    blamable: Array  # flags for the varying columns
    time: float | None

    @property
    def index(self) -> int:
        return self.state.history.count - 1

    @cached_property
    def recent(self) -> Block:
        return self.state.history.up_to(self.index, self.state.model.baseline)


def on_crossings(row: CurrentRow, crossings: list[Crossing]) -> list[Event]:
    """The highest crossing raises the alarm, and the others join it.

    Those of a relation come last, since a feature that has itself moved explains them.
    """
    bank, events = row.state.model.bank, []
    crossings = sorted(crossings, key=lambda c: bank.scorer_names[c.statistic] in SEE_RELATIONS)
    for crossing in crossings:
        if crossing.opens and bank.specs.kinds[crossing.statistic] != StatisticKind.CHECK:
            row.state.lifecycle.forget(crossing.source)
        if bank.specs.columns[crossing.source] >= 0:
            events.append(_on_feature(row, crossing, [each.source for each in crossings]))
        elif crossing.source == bank.unaffected:
            events.append(_on_unaffected(row, crossing))
        elif crossing.opens and crossing.source == bank.memory:
            events.append(_on_memory(row, crossing))
        elif crossing.opens:
            events.append(_on_whole_row(row, crossing))
    return [event for event in events if event]


def _on_feature(row: CurrentRow, crossing: Crossing, crossed: list[int]) -> Event | None:
    state, bank = row.state, row.state.model.bank
    ensemble, was_normal = bank.ensemble_of[crossing.source], _is_normal(state)
    signal = feature_signals.signal_of(state, crossing, row.recent)
    follows = feature_signals.follows_from_another(state, crossing)
    if crossing.opens:
        state.lifecycle.forget(crossing.source)
        signal = signal._replace(is_expected=follows or _is_expected(row, ensemble, signal))
    if crossing.opens or not follows:  # the feature at fault tells best when it is over
        state.lifecycle.episodes.holds[crossing.source] = not follows
    is_alarm = state.lifecycle.is_alarm(signal, row.index)
    if is_alarm or not state.lifecycle.episodes.shifts[crossing.source].any():
        feature_signals.note_shift(state, crossing, signal, row.recent)
    if not is_alarm:
        return None
    cause = feature_signals.cause_of_signal(state, crossing, signal, crossed)
    cause = only_blamable(cause, row.blamable) or cause
    like = _remember(row, ensemble.name, cause) if was_normal else None
    return _change(row, bank.scorer_names[crossing.statistic], row.recent, cause, like)


def _on_whole_row(row: CurrentRow, crossing: Crossing) -> Event | None:
    state, bank = row.state, row.state.model.bank
    ensemble, was_normal = bank.ensemble_of[crossing.source], _is_normal(state)
    scorer, recent = bank.scorer_names[crossing.statistic], row.recent
    if was_normal and isinstance(ensemble, IndependentEnsemble):
        recent = _since_last_change(row)
    cause = cause_of(state.model, ensemble, CrossingContext(recent, scorer, crossing.run_length))
    if isinstance(ensemble, IndependentEnsemble):
        state.unaffected = UnaffectedMonitor.start(
            ensemble, cause.responsible, row.index + 1, state.seed
        )
        state.lifecycle.episodes.sums[bank.statistics_of(bank.unaffected)] = 0
    if ensemble.OBEYS_TOLERANCE:
        cause = _blamable_part(row, ensemble, cause)
    is_check = bank.specs.kinds[crossing.statistic] == StatisticKind.CHECK
    length = cause.length if is_check else crossing.run_length
    signal = Signal(crossing.source, length, _lead(cause), is_check)
    if not was_normal and _is_expected(row, ensemble, signal._replace(length=cause.length)):
        signal = signal._replace(is_expected=True)
    if not state.lifecycle.is_alarm(signal, row.index):
        # The features' own episodes tell best when they are back.
        own = state.lifecycle.episodes.is_open[np.isin(bank.specs.columns, ensemble.columns)]
        state.lifecycle.episodes.holds[crossing.source] = is_check or not own.any()
        return None
    like = _remember(row, ensemble.name, cause) if was_normal else None
    return _change(row, scorer, recent, cause, like)


def _on_memory(row: CurrentRow, crossing: Crossing) -> Event | None:
    """The alarm stands even if the change is only something like the remembered one."""
    state, model, was_normal = row.state, row.state.model, _is_normal(row.state)
    first = model.bank.statistics_of(crossing.source).start
    crossed = state.memories.kept[crossing.statistic - first]
    like = recurrence.resembled(state, row.recent, row.index, crossing.run_length)
    cause = recurrence.cause_as_before(model, like or crossed, crossing.run_length)
    if like is None and crossed.view == IndependentEnsemble.name:
        cause = cause_of(
            model, model.ensembles[0], CrossingContext(row.recent, MEMORY, crossing.run_length)
        )
    cause = only_blamable(cause, row.blamable) or cause
    signal = Signal(crossing.source, crossing.run_length, _lead(cause), is_expected=not was_normal)
    if not state.lifecycle.is_alarm(signal, row.index):
        return None
    recurrence.begin_change(state, crossed.view, row.index, cause, like)
    return _change(row, MEMORY, row.recent, cause, like)


def _on_unaffected(row: CurrentRow, crossing: Crossing) -> Event | None:
    """It is a finding if the remainder had long been quiet. Either way, more is left out."""
    state, unaffected, ensemble = row.state, row.state.unaffected, row.state.model.ensembles[0]
    episodes = state.lifecycle.episodes
    episodes.is_open[crossing.source] = episodes.holds[crossing.source] = False
    if unaffected is None or unaffected.scorers.started > row.index:  # replaced in this very row
        return None
    scorer = state.model.bank.scorer_names[crossing.statistic]
    alarm = CrossingContext(unaffected.without_left_out(row.recent), scorer, crossing.run_length)
    cause = cause_of(state.model, ensemble, alarm)
    cause.evidence[unaffected.left_out] = 0
    length = max(crossing.run_length, cause.length, unaffected.slowest)
    if not began_after(unaffected.scorers.started, row.index, length):
        state.unaffected = unaffected.again(ensemble, cause.responsible, row.index + 1, state.seed)
        return None
    left_out = unaffected.left_out | cause.responsible
    state.unaffected = UnaffectedMonitor.start(ensemble, left_out, row.index + 1, state.seed)
    if blamed := only_blamable(cause, row.blamable):
        signal = Signal(crossing.source, crossing.run_length, _lead(blamed))
        if state.lifecycle.is_alarm(signal, row.index):
            return _change(row, scorer, row.recent, blamed)
    return None


def on_look(row: CurrentRow) -> Event | None:
    """Look in the rows since the alarm for what the crossings of an open episode would hide."""
    state, since_alarm = row.state, row.index - row.state.lifecycle.alarmed
    if since_alarm < _SETTLING or state.lifecycle.phase is not Phase.CHANGED:
        return None
    if not (found := further_cause(state.model, row.recent, since_alarm, LOOK_EVERY, row.blamable)):
        return None
    scorer, cause = found
    if scorer == further_change.NAME:  # its test has compared the new rows with the change's
        signal = Signal(0, 0, _lead(cause), is_farther=True)
    elif state.lifecycle.episodes.is_open[source := state.model.bank.source_of(scorer)]:
        signal = Signal(source, 0, _lead(cause), is_check=True)
    else:
        return None  # the recent rows tell which column fails a check, but not that one does
    is_alarm = state.lifecycle.is_alarm(signal, row.index)
    return _change(row, scorer, row.recent, cause) if is_alarm else None


def _is_normal(state: DetectorState) -> bool:
    return state.lifecycle.phase is Phase.NORMAL


def _lead(cause: Cause) -> int:
    return int(cause.evidence.argmax())


def _blamable_part(row: CurrentRow, ensemble: Ensemble, cause: Cause) -> Cause:
    """If the method saw only what is tolerated, the features that passed the tolerance."""
    if blamed := only_blamable(cause, row.blamable):
        return blamed
    evidence = 0 * cause.evidence
    evidence[ensemble.columns] = row.blamable[ensemble.columns]
    return Cause(cause.length, evidence)


def _is_expected(row: CurrentRow, ensemble: Ensemble, signal: Signal) -> bool:
    """Whether a finding is only a late sign of the change that a memory has raised."""
    state = row.state
    if state.memories.present is None or signal.is_check:
        return False
    like = recurrence.resembled(state, row.recent, row.index, signal.length)
    if like is None or like.index != state.memories.present:
        return False
    # Among independent features, a faint change may be blamed on any that it touches.
    is_blamed = state.model.watched_names[signal.column] in like.blame
    return is_blamed or like.view == ensemble.name == IndependentEnsemble.name


def _remember(row: CurrentRow, view: str, cause: Cause) -> Memory | None:
    """Begin to learn a new change. Returns the memory that it resembles."""
    like = recurrence.resembled(row.state, row.recent, row.index, cause.length)
    recurrence.begin_change(row.state, view, row.index, cause, like)
    return like


def _since_last_change(row: CurrentRow) -> Block:
    """Or a plainer change that has ended would be taken for the onset of this one."""
    if (recovered := row.state.lifecycle.recovered) < 0:
        return row.recent
    return row.recent.part(slice(-(row.index + 1 - recovered + SHORTEST_PAUSE), None))


def _change(
    row: CurrentRow, scorer: str, recent: Block, cause: Cause, like: Memory | None = None
) -> Event:
    state, model = row.state, row.state.model
    features, severity = model.describer.describe(recent, cause)
    state.ratio = max(state.ratio, state.least_ratio)  # a look is not a crossing
    return Event(
        kind="change",
        index=row.index,
        change_index=max(row.index + 1 - cause.length, 0),
        statistic=state.ratio * model.threshold,
        threshold=model.threshold,
        features=features,
        triggered_by=scorer,
        severity=severity,
        resembles=like.index if like else None,
        score=score_of(state.ratio),
        time=row.time,
    )
