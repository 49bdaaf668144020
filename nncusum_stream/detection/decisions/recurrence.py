"""Memories at an alarm: which one the change resembles, and the lesson that it begins."""

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.decisions.state import DetectorState
from nncusum_stream.detection.explain.onset import Cause
from nncusum_stream.detection.fitting.model import Model
from nncusum_stream.detection.memory.remembered import Memory


def resembled(state: DetectorState, recent: Block, index: int, length: int) -> Memory | None:
    """The memory that the last `length` of the `recent` rows are like. The last is row `index`."""
    rows = recent.part(slice(-length, None))
    first = index + 1 - len(rows.rows)
    return state.memories.most_like(state.model.views, rows, first, state.seed)


def cause_as_before(model: Model, memory: Memory, length: int) -> Cause:
    """The features that were blamed the first time, when there were more rows to go by."""
    evidence = np.array([memory.blame.get(name, 0.0) for name in model.watched_names])
    return Cause(length, evidence if evidence.any() else evidence + 1)


def begin_change(
    state: DetectorState, view: str, index: int, cause: Cause, like: Memory | None
) -> None:
    """At an alarm in a calm stream, which that `view` of its features raised."""
    model, memories = state.model, state.memories
    memories.present = like.index if like else None
    view = like.view if like else view
    if view in model.views:
        blamed = np.flatnonzero(cause.responsible)
        blame = {model.watched_names[j]: float(cause.evidence[j]) for j in blamed}
        memories.begin_training_set(view, model.views[view], index, blame)
