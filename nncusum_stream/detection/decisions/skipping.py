"""This module passes over the rows of a maintenance window, as if time stood still for them."""

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.decisions.state import DetectorState
from nncusum_stream.detection.rules.masking import MaskState
from nncusum_stream.tabular.table import Table


def skip_rows(state: DetectorState, raw: Table) -> Block:
    """Count the rows without scoring them or learning from them, and return them preprocessed.

    Counters and cycles keep their place. An open change neither ends nor grows older.
    """
    model, count = state.model, len(raw.values)
    standardised = model.columns.standardise(state.columns, raw.values, raw.times)
    blank = model.baseline.apply(state.baseline, np.full_like(standardised, np.nan), raw.times)
    state.history.append(blank, slice(0, count))
    state.follows_maintenance = True
    state.masks = MaskState.start(model.width, state.lifecycle.is_changed)
    if state.window:
        state.window.add(raw, is_normal=False)
    for ensemble in state.scorers:
        ensemble.started += count
    if state.unaffected:
        state.unaffected.scorers.started += count
    if state.lifecycle.is_changed:
        state.lifecycle.postpone(count)
    else:
        state.ratio = 0.0
    return blank._replace(standardised=standardised)
