"""From crossings to findings, which the lifecycle judges, and from its alarms to events."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nncusum_stream.detection.alarms import further_change
from nncusum_stream.detection.alarms.cusum import Kind
from nncusum_stream.detection.alarms.episodes import QUIET_ROWS, Crossing
from nncusum_stream.detection.alarms.lifecycle import Finding, Phase, began_after
from nncusum_stream.detection.alarms.onset import Alarm, Cause
from nncusum_stream.detection.alarms.recovery import SHORTEST_PAUSE
from nncusum_stream.detection.alarms.score import score_of
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.expectation.due import Block
from nncusum_stream.detection.memory.remembered import Memory
from nncusum_stream.detection.methods.ensemble import Ensemble
from nncusum_stream.detection.methods.independent import Independent
from nncusum_stream.detection.methods.panel import MEMORY
from nncusum_stream.detection.methods.series import SEE_RELATIONS
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.running import feature_findings, recalling
from nncusum_stream.detection.running.causes import cause_of, further_cause, only_blamable
from nncusum_stream.detection.running.remainder import Remainder
from nncusum_stream.detection.running.state import State

LOOK_EVERY = SHORTEST_PAUSE
"""Rows between two looks for a further change in the rows since the alarm."""

_SETTLING = 2 * QUIET_ROWS  # rows after an alarm before the first such look


@dataclass
class Row:
    """The row that the detector has just read."""

    state: State
    blamable: Array  # flags for the varying columns
    time: float | None

    @property
    def index(self) -> int:
        return self.state.history.count - 1

    @cached_property
    def recent(self) -> Block:
        return self.state.history.up_to(self.index, self.state.model.expectation)


def on_crossings(row: Row, crossings: list[Crossing]) -> list[Event]:
    """The highest crossing raises the alarm, and the others join it.

    Those of a relation come last, since a feature that has itself moved explains them.
    """
    panel, events = row.state.model.panel, []
    crossings = sorted(crossings, key=lambda c: panel.scorer_names[c.statistic] in SEE_RELATIONS)
    for crossing in crossings:
        if crossing.opens and panel.rules.kinds[crossing.statistic] != Kind.CHECK:
            row.state.lifecycle.forget(crossing.source)
        if panel.rules.columns[crossing.source] >= 0:
            events.append(_on_feature(row, crossing, [each.source for each in crossings]))
        elif crossing.source == panel.remainder:
            events.append(_on_remainder(row, crossing))
        elif crossing.opens and crossing.source == panel.memory:
            events.append(_on_memory(row, crossing))
        elif crossing.opens:
            events.append(_on_whole_row(row, crossing))
    return [event for event in events if event]


def _on_feature(row: Row, crossing: Crossing, crossed: list[int]) -> Event | None:
    state, panel = row.state, row.state.model.panel
    ensemble, was_normal = panel.ensemble_of[crossing.source], _is_normal(state)
    finding = feature_findings.finding_of(state, crossing, row.recent)
    follows = feature_findings.follows_from_another(state, crossing)
    if crossing.opens:
        state.lifecycle.forget(crossing.source)
        finding = finding._replace(is_expected=follows or _is_expected(row, ensemble, finding))
    if crossing.opens or not follows:  # the feature at fault tells best when it is over
        state.lifecycle.episodes.holds[crossing.source] = not follows
    is_alarm = state.lifecycle.is_alarm(finding, row.index)
    if is_alarm or not state.lifecycle.episodes.shifts[crossing.source].any():
        feature_findings.note_shift(state, crossing, finding, row.recent)
    if not is_alarm:
        return None
    cause = feature_findings.cause_of_finding(state, crossing, finding, crossed)
    cause = only_blamable(cause, row.blamable) or cause
    like = _remember(row, ensemble.name, cause) if was_normal else None
    return _change(row, panel.scorer_names[crossing.statistic], row.recent, cause, like)


def _on_whole_row(row: Row, crossing: Crossing) -> Event | None:
    state, panel = row.state, row.state.model.panel
    ensemble, was_normal = panel.ensemble_of[crossing.source], _is_normal(state)
    scorer, recent = panel.scorer_names[crossing.statistic], row.recent
    if was_normal and isinstance(ensemble, Independent):
        recent = _since_last_change(row)
    cause = cause_of(state.model, ensemble, Alarm(recent, scorer, crossing.run_length))
    if isinstance(ensemble, Independent):
        state.remainder = Remainder.start(ensemble, cause.responsible, row.index + 1, state.seed)
        state.lifecycle.episodes.sums[panel.statistics_of(panel.remainder)] = 0
    if ensemble.OBEYS_TOLERANCE:
        cause = _blamable_part(row, ensemble, cause)
    is_check = panel.rules.kinds[crossing.statistic] == Kind.CHECK
    length = cause.length if is_check else crossing.run_length
    finding = Finding(crossing.source, length, _lead(cause), is_check)
    if not was_normal and _is_expected(row, ensemble, finding._replace(length=cause.length)):
        finding = finding._replace(is_expected=True)
    if not state.lifecycle.is_alarm(finding, row.index):
        # The features' own episodes tell best when they are back.
        own = state.lifecycle.episodes.is_open[np.isin(panel.rules.columns, ensemble.columns)]
        state.lifecycle.episodes.holds[crossing.source] = is_check or not own.any()
        return None
    like = _remember(row, ensemble.name, cause) if was_normal else None
    return _change(row, scorer, recent, cause, like)


def _on_memory(row: Row, crossing: Crossing) -> Event | None:
    """The alarm stands even if the change is only something like the remembered one."""
    state, model, was_normal = row.state, row.state.model, _is_normal(row.state)
    first = model.panel.statistics_of(crossing.source).start
    crossed = state.memories.kept[crossing.statistic - first]
    like = recalling.resembled(state, row.recent, row.index, crossing.run_length)
    cause = recalling.cause_as_before(model, like or crossed, crossing.run_length)
    if like is None and crossed.view == Independent.name:
        cause = cause_of(model, model.ensembles[0], Alarm(row.recent, MEMORY, crossing.run_length))
    cause = only_blamable(cause, row.blamable) or cause
    finding = Finding(
        crossing.source, crossing.run_length, _lead(cause), is_expected=not was_normal
    )
    if not state.lifecycle.is_alarm(finding, row.index):
        return None
    recalling.begin_change(state, crossed.view, row.index, cause, like)
    return _change(row, MEMORY, row.recent, cause, like)


def _on_remainder(row: Row, crossing: Crossing) -> Event | None:
    """It is a finding if the remainder had long been quiet. Either way, more is left out."""
    state, remainder, ensemble = row.state, row.state.remainder, row.state.model.ensembles[0]
    episodes = state.lifecycle.episodes
    episodes.is_open[crossing.source] = episodes.holds[crossing.source] = False
    if remainder is None or remainder.scorers.started > row.index:  # replaced in this very row
        return None
    scorer = state.model.panel.scorer_names[crossing.statistic]
    alarm = Alarm(remainder.without_left_out(row.recent), scorer, crossing.run_length)
    cause = cause_of(state.model, ensemble, alarm)
    cause.evidence[remainder.left_out] = 0
    length = max(crossing.run_length, cause.length, remainder.slowest)
    if not began_after(remainder.scorers.started, row.index, length):
        state.remainder = remainder.again(ensemble, cause.responsible, row.index + 1, state.seed)
        return None
    left_out = remainder.left_out | cause.responsible
    state.remainder = Remainder.start(ensemble, left_out, row.index + 1, state.seed)
    if blamed := only_blamable(cause, row.blamable):
        finding = Finding(crossing.source, crossing.run_length, _lead(blamed))
        if state.lifecycle.is_alarm(finding, row.index):
            return _change(row, scorer, row.recent, blamed)
    return None


def on_look(row: Row) -> Event | None:
    """Look in the rows since the alarm for what the crossings of an open episode would hide."""
    state, since_alarm = row.state, row.index - row.state.lifecycle.alarmed
    if since_alarm < _SETTLING or state.lifecycle.phase is not Phase.CHANGED:
        return None
    if not (found := further_cause(state.model, row.recent, since_alarm, LOOK_EVERY, row.blamable)):
        return None
    scorer, cause = found
    if scorer == further_change.NAME:  # its test has compared the new rows with the change's
        finding = Finding(0, 0, _lead(cause), is_farther=True)
    elif state.lifecycle.episodes.is_open[source := state.model.panel.source_of(scorer)]:
        finding = Finding(source, 0, _lead(cause), is_check=True)
    else:
        return None  # the recent rows tell which column fails a check, but not that one does
    is_alarm = state.lifecycle.is_alarm(finding, row.index)
    return _change(row, scorer, row.recent, cause) if is_alarm else None


def _is_normal(state: State) -> bool:
    return state.lifecycle.phase is Phase.NORMAL


def _lead(cause: Cause) -> int:
    return int(cause.evidence.argmax())


def _blamable_part(row: Row, ensemble: Ensemble, cause: Cause) -> Cause:
    """If the method saw only what is tolerated, the features that passed the tolerance."""
    if blamed := only_blamable(cause, row.blamable):
        return blamed
    evidence = 0 * cause.evidence
    evidence[ensemble.columns] = row.blamable[ensemble.columns]
    return Cause(cause.length, evidence)


def _is_expected(row: Row, ensemble: Ensemble, finding: Finding) -> bool:
    """Whether a finding is only a late sign of the change that a memory has raised."""
    state = row.state
    if state.memories.present is None or finding.is_check:
        return False
    like = recalling.resembled(state, row.recent, row.index, finding.length)
    if like is None or like.index != state.memories.present:
        return False
    # Among independent features, a faint change may be blamed on any that it touches.
    is_blamed = state.model.watched_names[finding.column] in like.blame
    return is_blamed or like.view == ensemble.name == Independent.name


def _remember(row: Row, view: str, cause: Cause) -> Memory | None:
    """Begin to learn a new change. Returns the memory that it resembles."""
    like = recalling.resembled(row.state, row.recent, row.index, cause.length)
    recalling.begin_change(row.state, view, row.index, cause, like)
    return like


def _since_last_change(row: Row) -> Block:
    """Or a plainer change that has ended would be taken for the onset of this one."""
    if (recovered := row.state.lifecycle.recovered) < 0:
        return row.recent
    return row.recent.part(slice(-(row.index + 1 - recovered + SHORTEST_PAUSE), None))


def _change(
    row: Row, scorer: str, recent: Block, cause: Cause, like: Memory | None = None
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
