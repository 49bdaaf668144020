"""This module matches a change against models of earlier ones, and starts to collect its rows.

A `Memory` is such a model. It belongs to one feature space, which is named after the ensemble
(independent or series) whose columns it reads. A `Cause` is a change's length in rows with the
evidence against each column, and a `Signal` is a crossing with its length and its main column.
"""

import numpy as np

from nncusum_stream.detection.decisions.current_row import CurrentRow
from nncusum_stream.detection.explain.onset import Cause
from nncusum_stream.detection.lifecycle.state_machine import Signal
from nncusum_stream.detection.memory.remembered import Memory
from nncusum_stream.detection.methods.independent import IndependentEnsemble


def best_match(row: CurrentRow, length: int) -> Memory | None:
    """Return the memory that the last `length` rows resemble, if any."""
    block = row.recent.part(slice(-length, None))
    first_index = row.index + 1 - len(block.rows)
    state = row.state
    return state.memories.best_match(row.model.feature_spaces, block, first_index, state.seed)


def recognise(row: CurrentRow, space: str, cause: Cause) -> Memory | None:
    """Start learning a new change, and return the memory that it resembles, if any."""
    memory = best_match(row, cause.length)
    begin_learning(row, space, cause, memory)
    return memory


def begin_learning(row: CurrentRow, space: str, cause: Cause, memory: Memory | None) -> None:
    """Start the training set of a change that was raised in that feature `space`.

    A change that resembles a `memory` is learned in that memory's space instead.
    """
    model, memories = row.model, row.state.memories
    memories.current_index = memory.index if memory else None
    space = memory.feature_space if memory else space
    if space in model.feature_spaces:
        columns = np.flatnonzero(cause.responsible)
        evidence = {model.watched_names[j]: float(cause.evidence[j]) for j in columns}
        memories.begin_training_set(space, model.feature_spaces[space], row.index, evidence)


def is_part_of_open_change(row: CurrentRow, space: str, signal: Signal) -> bool:
    """Return whether a signal is only a late sign of the remembered change that is open."""
    open_memory = row.state.memories.current_index
    if open_memory is None:
        return False
    memory = best_match(row, signal.length)
    if memory is None or memory.index != open_memory:
        return False
    # With independent features a match is enough, since a faint change may be blamed on any.
    is_responsible = row.model.watched_names[signal.column] in memory.attribution
    return is_responsible or memory.feature_space == space == IndependentEnsemble.name


def stored_cause(row: CurrentRow, memory: Memory, length: int) -> Cause:
    """Attribute a change as it was the first time, when there were more rows to go by.

    If none of those features is still watched, all are held equally responsible.
    """
    evidence = np.array([memory.attribution.get(name, 0.0) for name in row.model.watched_names])
    return Cause(length, evidence if evidence.any() else np.ones_like(evidence))
