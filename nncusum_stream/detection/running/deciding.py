"""From crossings to change events: which of them are alarms, and what those say."""

from typing import NamedTuple

from nncusum_stream.detection.alarms.cusum import Crossing
from nncusum_stream.detection.alarms.departures import WAITING
from nncusum_stream.detection.alarms.episode import SHORTEST_PATIENCE, Role, Verdict
from nncusum_stream.detection.alarms.onset import Alarm, Cause
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.expectation.due import Block
from nncusum_stream.detection.memory.remembered import Memory
from nncusum_stream.detection.methods.ensemble import Ensemble
from nncusum_stream.detection.methods.independent import Independent
from nncusum_stream.detection.methods.panel import MEMORY
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.running import recalling
from nncusum_stream.detection.running.causes import cause_of, further_cause, only_blamable
from nncusum_stream.detection.running.remainder import Remainder
from nncusum_stream.detection.running.state import State

_INDEPENDENT = 0  # the place of that ensemble, and of its source, in a profile that has one


class Row(NamedTuple):
    """One that has been read, and may raise an alarm."""

    number: int  # its index in the stream
    blamable: Array  # flags for the varying columns
    evidence: list[Array | None]  # each ensemble's against its columns


def on_crossing(state: State, crossing: Crossing, row: Row) -> Event | None:
    """A crossing opens an episode or confirms one. Only some openings are alarms."""
    episodes, panel = state.episodes, state.model.panel
    source, was_calm = crossing.source, episodes.alarmed is None
    known = episodes.by_source[source]
    verdict = episodes.cross(source, panel.roles[source], row.number, crossing.run_length)
    if not (panel.roles[source] is Role.HOLDING and crossing.ratio <= WAITING):
        episodes.last_shown = row.number
    if crossing.statistic >= panel.first_memory:
        return _on_memory_crossing(state, crossing, row) if was_calm else None
    place = panel.ensemble_places[crossing.statistic]
    episode, ensemble = episodes.by_source[source], panel.ensembles[place]
    leaves_remainder = (
        episodes.layered and isinstance(ensemble, Independent) and episode is not known
    )
    if verdict is Verdict.NOTHING_NEW and not leaves_remainder:
        return None

    scorer, recent = panel.scorer_names[crossing.statistic], _recent(state, row.number)
    if was_calm and episodes.layered and isinstance(ensemble, Independent):
        recent = _since_last_change(state, recent, row.number)
    alarm = Alarm(recent, scorer, crossing.run_length, row.evidence[place])
    cause = cause_of(state.model, ensemble, alarm)
    if leaves_remainder:
        # In a change, up to so many rows after a crossing have been read already.
        first = row.number + 1 + (0 if was_calm else SHORTEST_PATIENCE)
        state.remainder = Remainder.start(ensemble, cause.responsible, first, state.seed)
    blamed = only_blamable(cause, row.blamable) if ensemble.OBEYS_TOLERANCE else cause
    if blamed is None and was_calm:  # the method saw most in what the user ignores
        blamed = Cause(cause.length, row.blamable.astype(float))
    if blamed is None or episode is None:
        return None
    lead = int(blamed.evidence.argmax())
    is_known = verdict is Verdict.ALARM_IF_ELSEWHERE and _is_known(state, lead, row)
    if known is None and not was_calm:
        is_known = is_known or _was_foreseen(state, ensemble, recent, row.number, blamed)
    episode.blame(lead)
    if verdict is Verdict.NOTHING_NEW or is_known:
        return None
    episode.lone_echo = False
    like = None
    if was_calm:
        like = recalling.resembled(state, recent, row.number, blamed.length)
        recalling.begin_change(state, ensemble.name, row.number, blamed, like)
    return _change(state, row.number, crossing.ratio, scorer, recent, blamed, like)


def _on_memory_crossing(state: State, crossing: Crossing, row: Row) -> Event:
    """In a calm stream. The alarm stands even if the change is only something like that one."""
    model, recent = state.model, _recent(state, row.number)
    crossed = state.memories.kept[crossing.statistic - model.panel.first_memory]
    like = recalling.resembled(state, recent, row.number, crossing.run_length)
    cause = recalling.cause_as_before(model, like or crossed, crossing.run_length)
    if like is None and crossed.view == Independent.name:
        alarm = Alarm(recent, MEMORY, crossing.run_length)
        cause = cause_of(model, model.ensembles[_INDEPENDENT], alarm)
    cause = only_blamable(cause, row.blamable) or cause
    recalling.begin_change(state, crossed.view, row.number, cause, like)
    return _change(state, row.number, crossing.ratio, MEMORY, recent, cause, like)


def _was_foreseen(
    state: State, ensemble: Ensemble, recent: Block, index: int, cause: Cause
) -> bool:
    """Whether a source's first crossing is only its late sign of what a memory has raised."""
    like = recalling.resembled(state, recent, index, cause.length)
    if like is None or like.index != state.memories.present:
        return False
    lead = state.model.watched_names[int(cause.evidence.argmax())]
    # Among independent features, a faint change may be blamed on any that it touches.
    return lead in like.blame or like.view == ensemble.name == Independent.name


def on_remainder_crossing(state: State, crossing: Crossing, row: Row) -> Event | None:
    """It is news if the remainder had long been quiet. Either way, more is left out from here."""
    remainder, ensemble = state.remainder, state.model.ensembles[_INDEPENDENT]
    assert remainder is not None
    scorer, recent = state.model.panel.scorer_names[crossing.statistic], _recent(state, row.number)
    alarm = Alarm(remainder.without_left_out(recent), scorer, crossing.run_length)
    cause = cause_of(state.model, ensemble, alarm)
    cause.evidence[remainder.left_out] = 0
    if not remainder.is_news(row.number, max(crossing.run_length, cause.length)):
        state.remainder = remainder.again(ensemble, cause.responsible, row.number + 1, state.seed)
        return None
    left_out = remainder.left_out | cause.responsible
    state.remainder = Remainder.start(ensemble, left_out, row.number + 1, state.seed)
    blamed = only_blamable(cause, row.blamable)
    if not (blamed and state.episodes.settled(row.number)):
        return None
    if _is_known(state, int(blamed.evidence.argmax()), row):
        return None
    return _change(state, row.number, crossing.ratio, scorer, recent, blamed)


def on_look(state: State, row: Row, unseen: int) -> Event | None:
    """Look for a further change in the rows since the alarm, of which the last `unseen` are new."""
    assert state.episodes.alarmed is not None
    recent, since_alarm = _recent(state, row.number), row.number - state.episodes.alarmed
    if not (found := further_cause(state.model, recent, since_alarm, unseen, row.blamable)):
        return None
    scorer, cause = found
    if state.episodes.layered and scorer in state.model.panel.source_of:
        # A column that fails one check on and off is news only the first time.
        episode = state.episodes.by_source[state.model.panel.source_of[scorer]]
        if not (episode and episode.blame(int(cause.evidence.argmax()))):
            return None
    return _change(state, row.number, max(state.ratio, 1.0), scorer, recent, cause)


def _is_known(state: State, column: int, row: Row) -> bool:
    """Whether an alarm has named the column in this change, or an ensemble holds it to be away."""
    for ensemble, evidence in zip(state.model.panel.ensembles, row.evidence, strict=True):
        if evidence is not None and evidence[ensemble.columns == column].any():
            return True
    return state.episodes.is_blamed(column, row.number)


def _recent(state: State, index: int) -> Block:
    return state.history.up_to(index, state.model.expectation)


def _since_last_change(state: State, recent: Block, index: int) -> Block:
    """Or a plainer change that has ended would be taken for the onset of this one."""
    if (recovered := state.episodes.recovered) is None:
        return recent
    return recent.part(slice(-(index + 1 - recovered + SHORTEST_PATIENCE), None))


def _change(
    state: State,
    index: int,
    ratio: float,
    scorer: str,
    recent: Block,
    cause: Cause,
    like: Memory | None = None,
) -> Event:
    model, state.episodes.alarmed = state.model, index
    features, severity = model.describer.describe(recent, cause)
    onset, statistic = max(index + 1 - cause.length, 0), ratio * model.threshold
    added = scorer, severity, like.index if like else None
    return Event("change", index, onset, statistic, model.threshold, features, *added)
