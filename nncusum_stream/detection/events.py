"""This module defines the events that a detector reports."""

from dataclasses import dataclass, field
from typing import Literal

Movement = Literal["up", "down", "wider", "narrower", "stuck", "missing", "relation"]

SILENCE = "silence"
"""This is `triggered_by` in the events that a worker raises when a stream stops sending."""


@dataclass(frozen=True)
class Feature:
    """A Feature says how one feature moved.

    Levels are means, and spreads are standard deviations, both in the feature's own units.
    `share` is its part of the evidence, from 0 to 1. `moved` is `"relation"` when it looks normal
    alone but not beside the others. The recent figures are None when it is missing. For a feature
    with a cycle or operating states, the reference figures are the expected ones.
    """

    name: str
    share: float
    moved: Movement
    reference_level: float
    reference_spread: float
    recent_level: float | None
    recent_spread: float | None


@dataclass(frozen=True)
class Event:
    """An Event is a change, or a return to normal.

    `index` is the last row read and `change_index` the estimated onset, both counted from 0.
    `features` lists the most responsible first, and is empty for a recovery.
    `triggered_by` names the scorer that raised a change, and `severity` says how far the farthest
    feature is from normal, in standard deviations. Both are None for a recovery.
    `resembles` is the `index` of this stream's earlier change that has come again, if any.
    `score` is that of its row, from 0 to 100. `time` is that row's, in seconds since 1970, if the
    detector was given one. It plays no part in comparing events.
    `ended_by` says why a change ended, if not because its rows were normal again. It is
    `"adapted"` if a rolling baseline has taken the change as the new normal.
    """

    kind: Literal["change", "recovery"]
    index: int
    change_index: int
    statistic: float
    threshold: float
    features: tuple[Feature, ...]
    triggered_by: str | None = None
    severity: float | None = None
    resembles: int | None = None
    score: float | None = None
    time: float | None = field(default=None, compare=False)
    ended_by: str | None = None
