"""Which features of a series are away from normal, and which of their moves are news.

A feature leaves when any scorer's ratio for it passes 1. That is news. It then stays away until
every lasting scorer is well back and its level has returned, so the change lasts as long as the
departure does. While it is away, a further sudden move is news again, unless it is the way back or
no more than the feature has lately been doing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, least, most

# Chosen on the series, and held to one alarm for each kind of fault by the tests.
_WELL_BACK = 0.5  # of a lasting scorer's limit
_NORMAL_RANGE = 2.0  # standard deviations
_OVERSHOOT = 4.0  # on the other side, a move is no longer the way back
_ABOVE_HABIT = 2.0
_HABIT_MEMORY = 200.0  # readings
_FAR_AWAY = 20.0  # standard deviations
_MOVE_FAR_AWAY = 2.0  # times its limit, that a move must be in a feature so far away
_CALM_SHARE = 0.25  # of the time that it was away, a feature must be calm
_SHORTEST_CALM, _LONGEST_CALM = 16.0, 100.0  # readings
_SAME_MOVE = 25  # readings after it left, in which a sudden scorer may catch up with it
_SAME_INCIDENT = 400  # readings after news, in which a slow scorer may catch up with it
_RELAPSE = 2000  # rows
_NEARLY = 0.7  # of a limit. Such a feature is named beside one that is news
_PLAIN = 1.4  # of a limit. A feature that never got so far may still be hovering there,
_FAINT_CALM = 250.0  # and must be calm for so many readings
_ABRUPT = 100.0  # readings, from well back to over a limit
_FORGIVEN = 0.1  # of such a reading, in each that is well back

HOLDING, WAITING = 1.002, 1.001
"""The ratios that are reported while a feature is away but no scorer is over its limit: while it
still shows, and while it only has to stay calm for a time."""


class Ratios(NamedTuple):
    """The scorers' ratios to their limits, each (scorers, rows, features)."""

    lasting: Array
    sudden: Array  # signed


class Verdicts(NamedTuple):
    news: Array  # (rows, scorers): over 1 where something new has happened
    holding: Array  # (rows, scorers): over 1 while a feature that it put away is away
    evidence: Array  # (rows, features): against each, in rows where either is over 1


class Features(NamedTuple):
    """What is fitted, per feature."""

    family: Array  # the first feature that it is closely correlated with
    period: Array  # of its cycle in rows, or 0
    gap: Array  # rows from one of its readings to the next, on average
    state_group: Array  # its place among the contexts, or -1


class Record(NamedTuple):
    """What is remembered, per feature."""

    left_by: Array  # the scorer that put it away, or -1 while it is not
    side: Array  # of the sudden move that did, or 0
    origin: Array  # its level before that move
    state: Array  # the operating state in which it left
    duration: Array  # readings since
    stay: Array  # readings since it left, or went into that state; negative since it came out
    calm: Array  # the latest of those in which it looked normal
    habit: Array  # the fading peak of its sudden ratios, but for a rise that is under way
    move: Array  # the size of the latest of those ratios
    returned: Array  # the row at which it last came back
    farthest: Array  # its highest ratio since it left
    rising: Array  # (lasting scorers, features): readings since well back; infinite once over


@dataclass
class DeparturesState:
    record: Record
    last_news: int = -_SAME_INCIDENT

    @classmethod
    def start(cls, width: int, lasting: int) -> "DeparturesState":
        def full(value: float, kind: type) -> Array:
            return np.full(width, value, kind)

        return cls(
            Record(
                left_by=full(-1, np.int16),
                side=full(0, np.float32),
                origin=full(0, np.float32),
                state=full(0, np.int16),
                duration=full(0, np.float32),
                stay=full(0, np.float32),
                calm=full(0, np.float32),
                habit=full(0, np.float32),
                move=full(0, np.float32),
                returned=full(-_RELAPSE, np.int64),
                farthest=full(0, np.float32),
                rising=np.zeros((lasting, width), np.float32),
            )
        )


def judge(
    features: Features,
    state: DeparturesState,
    ratios: Ratios,
    quick: Array,
    anchor: Array,
    contexts: Array,
    position: int,
) -> Verdicts:
    """`quick` is each feature's present level and `anchor` its earlier one; NaN with no reading."""
    *verdicts, state.last_news = _judge(
        features, state.record, state.last_news, *ratios, quick, anchor, contexts, position
    )
    return Verdicts(*verdicts)


@kernel
def _judge(
    features: Features,
    record: Record,
    last_news: int,
    lasting: Array,
    sudden: Array,
    quick: Array,
    anchor: Array,
    contexts: Array,
    position: int,
) -> tuple[Array, Array, Array, int]:
    count, width = quick.shape
    scorers = len(lasting) + len(sudden)
    news, holding = np.zeros((count, scorers)), np.zeros((count, scorers))
    evidence = np.zeros((count, width), np.float32)
    highest = np.empty(width, np.float32)
    for i in range(count):
        _highest(lasting, sudden, i, highest, holding[i])
        is_news = False
        for j in range(width):
            away = record.left_by[j] >= 0
            memory = max(_HABIT_MEMORY * features.gap[j], 3 * features.period[j] if away else 0)
            habit = record.habit[j] = record.habit[j] * np.float32(1 - 1 / memory)
            if not away and highest[j] <= 1:
                continue
            state = contexts[i, features.state_group[j]] if features.state_group[j] >= 0 else 0
            far, slow = _farthest(lasting, i, j)
            move, sharp = _farthest(sudden, i, j)
            sharp += len(lasting)
            unusual = abs(move) > (_least_further_move(habit, anchor[i, j]) if away else 1)
            if not np.isnan(quick[i, j]):
                _get_used_to(record, j, abs(move), unusual)
                _count_stay(record, j, state)
            if away and _is_way_back(record.side[j], move, quick[i, j], anchor[i, j]):
                move, unusual = 0.0, False
            if away and abs(record.stay[j]) < _SAME_MOVE:
                unusual = False

            if unusual:
                news[i, sharp] = max(news[i, sharp], abs(move))
            elif not away and _is_unforeseen(features, record, j, position + i, last_news):
                news[i, slow] = max(news[i, slow], far)
                unusual = True
            if not away:
                record.rising[:, j], record.farthest[j] = 0, 0
            record.farthest[j] = max(record.farthest[j], far, abs(move))
            if not np.isnan(quick[i, j]):
                joined = _newly_over(record, lasting, i, j)
                incident = max(_SAME_INCIDENT * features.gap[j], features.period[j])
                long_after = position + i - last_news > incident
                if joined >= 0 and away and long_after:
                    news[i, joined] = max(news[i, joined], lasting[joined, i, j])
                    unusual = True
            if unusual and not is_news:
                evidence[i, :] = 0
            if unusual or not is_news:
                evidence[i, j] = _evidence(lasting, sudden, i, j) + (0 if unusual else 1e-3)
            is_news |= unusual

            shows = abs(move) > 1 or _is_displaced(record, j, quick[i, j])
            if not away:
                _leave(record, j, sharp if abs(move) > 1 else slow, move, anchor[i, j], state)
            elif state == record.state[j] and not np.isnan(quick[i, j]):
                _wait(record, j, shows or far > _WELL_BACK, features.period[j], position + i)
            if record.left_by[j] >= 0:
                scorer = record.left_by[j]
                hovers = record.farthest[j] < _PLAIN and far > _NEARLY
                least_ratio = HOLDING if shows or hovers else WAITING
                holding[i, scorer] = max(holding[i, scorer], far, least_ratio)
        if is_news:
            last_news = position + i
            _name_the_near(record, highest, evidence[i])
    return news, holding, evidence, last_news


@kernel
def _highest(lasting: Array, sudden: Array, i: int, of_feature: Array, of_scorer: Array) -> None:
    """The highest ratio of each feature. The highest of all, up to 1, is shown for one scorer."""
    of_feature[:] = 0
    for ratios in (lasting, sudden):
        for s in range(len(ratios)):
            for j in range(len(of_feature)):
                of_feature[j] = most(of_feature[j], abs(ratios[s, i, j]))
    of_scorer[0] = least(of_feature.max(), 1.0)


@kernel
def _farthest(ratios: Array, i: int, j: int) -> tuple[float, int]:
    scorer = 0
    for s in range(len(ratios)):
        if abs(ratios[s, i, j]) > abs(ratios[scorer, i, j]):
            scorer = s
    return ratios[scorer, i, j], scorer


@kernel
def _evidence(lasting: Array, sudden: Array, i: int, j: int) -> float:
    """A squared ratio is in proportion to a log-likelihood."""
    return float((lasting[:, i, j] ** 2).sum() + (sudden[:, i, j] ** 2).sum())


@kernel
def _name_the_near(record: Record, highest: Array, evidence: Array) -> None:
    for j in range(len(evidence)):
        if record.left_by[j] < 0 and _NEARLY < highest[j] <= 1:
            evidence[j] = highest[j] ** 2


@kernel
def _least_further_move(habit: float, level: float) -> float:
    """As a ratio. Far from the reference, a feature need not be as quiet as it was there."""
    return max(_MOVE_FAR_AWAY if abs(level) > _FAR_AWAY else 1.0, _ABOVE_HABIT * habit)


@kernel
def _get_used_to(record: Record, j: int, move: float, unusual: bool) -> None:
    """A move counts once it has peaked, or else no chart could rise faster than its own habit."""
    if unusual or move <= record.move[j]:
        record.habit[j] = max(record.habit[j], record.move[j], move)
    record.move[j] = move


@kernel
def _count_stay(record: Record, j: int, state: int) -> None:
    """A fault in one operating state comes and goes with that state, and each time it steps."""
    step = 1 if state == record.state[j] else -1
    record.stay[j] = record.stay[j] + step if record.stay[j] * step > 0 else step


@kernel
def _is_way_back(side: float, move: float, level: float, anchor: float) -> bool:
    """After a step, any move against it is. After a drift, only one into the normal range."""
    if side:
        return move * side < 0 and (level * side > -_OVERSHOOT or anchor * side < 0)
    return move * anchor < 0 and abs(level) < _OVERSHOOT


@kernel
def _is_unforeseen(features: Features, record: Record, j: int, row: int, last_news: int) -> bool:
    """Whether a feature's slow departure is more than the late sign of a known change."""
    if record.left_by.max() < 0:
        return True
    if row - last_news < _SAME_INCIDENT * features.gap[j] or row - record.returned[j] < _RELAPSE:
        return False
    return not ((features.family == features.family[j]) & (record.left_by >= 0)).any()


@kernel
def _newly_over(record: Record, lasting: Array, i: int, j: int) -> int:
    """A lasting scorer that has abruptly passed its limit, for the first time in this departure."""
    found = -1
    for s in range(len(lasting)):
        if lasting[s, i, j] > 1:
            found = s if record.rising[s, j] < _ABRUPT else found
            record.rising[s, j] = np.inf
        else:
            step = 1 if lasting[s, i, j] > _WELL_BACK else -_FORGIVEN
            record.rising[s, j] = max(record.rising[s, j] + step, 0)
    return found


@kernel
def _leave(record: Record, j: int, scorer: int, move: float, anchor: float, state: int) -> None:
    record.left_by[j], record.state[j] = scorer, state
    record.side[j] = np.sign(move) if abs(move) > 1 else 0
    record.origin[j] = 0 if np.isnan(anchor) else anchor
    record.duration[j] = record.stay[j] = record.calm[j] = 0


@kernel
def _is_displaced(record: Record, j: int, level: float) -> bool:
    """A stepped level may well lie inside the lasting limits. That is no recovery."""
    side = record.side[j]
    return bool(side * level > _NORMAL_RANGE and side * (level - record.origin[j]) > _NORMAL_RANGE)


@kernel
def _wait(record: Record, j: int, troubled: bool, period: float, row: int) -> None:
    """A fault may show in only part of a cycle, so half a turn must pass without it."""
    record.duration[j] += 1
    record.calm[j] = 0 if troubled else record.calm[j] + 1
    away_for = record.duration[j] - record.calm[j]
    needed = min(max(_CALM_SHARE * away_for, _SHORTEST_CALM), _LONGEST_CALM)
    needed = max(needed, min(away_for, period / 2))
    if record.side[j] == 0 and record.farthest[j] < _PLAIN:
        needed = max(needed, _FAINT_CALM)
    if record.calm[j] > needed:
        record.left_by[j], record.returned[j] = -1, row
