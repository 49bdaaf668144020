"""The profile of a state that the user has accepted as normal, from some rows of it.

Those rows may span only a part of a cycle, or of what a slow feature does. So where the reference
depends on its past, the state is first taken to be the reference with some features moved, or
scaled. Only if its rows do not fit that are they calibrated by themselves.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nncusum_stream.detection.detector import Detector, Trace
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.fitting import fit_model
from nncusum_stream.detection.limits import FEWEST_ROWS
from nncusum_stream.detection.model import Model
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.robust import means
from nncusum_stream.detection.preprocessing.tables import Table
from nncusum_stream.detection.profile import Profile, model_of
from nncusum_stream.detection.reference import Raw

# All by judgement.
_LEAD_IN = 30  # normal rows at either end are worth cutting off, and as many are left as a margin
_MOVED = 1.5  # due standard deviations. A smaller shift may be the feature's own wandering
_GAINS = 0.01, 100  # the least and the most


def accepted_profile(base: Profile, table: Table) -> Profile:
    """Raises `ValueError` if the rows are too few, or have nothing to watch."""
    model = model_of(base)
    table = _changed_part(table, _trace(model, table).events)
    if model.dependent:
        for moved in _moved(model, table):
            if not _trace(moved, table).events:
                return Profile(moved)
    return refitted(base, table)


def refitted(like: Profile, table: Table) -> Profile:
    """Of these rows alone, with the same settings. Raises `ValueError`."""
    model = model_of(like)
    return Profile(fit_model(Raw.of([table], model.names), model.recipe))


def _trace(model: Model, table: Table, with_views: bool = False) -> Trace:
    fixed = replace(model, recipe=replace(model.recipe, adapt=0))
    return Detector(fixed, model.recipe.seed).read(table, with_views)


def _changed_part(table: Table, events: list[Event]) -> Table:
    """Without rows at either end that are normal already, if enough are left."""
    if not events:
        return table
    first = events[0].index if events[0].change_index > _LEAD_IN else 0
    end = events[-1].change_index - _LEAD_IN if events[-1].kind == "recovery" else None
    part = table.part(slice(first, end and max(end, 0)))
    return part if len(part.values) >= FEWEST_ROWS else table


def _moved(model: Model, table: Table) -> Iterator[Model]:
    """With each moved feature shifted, and then with each multiplied, as traffic is that grows."""
    views = _trace(model, table, with_views=True).views
    assert views is not None
    columns = model.columns
    values, due, spread = views[:, :, columns.source].transpose(1, 0, 2)
    due = np.where(np.isnan(values), np.nan, due)
    shift = means(values - due)
    has_moved = np.abs(shift) > _MOVED * means(spread)
    yield _with_columns(model, columns.level + shift * has_moved, columns.scale)
    with np.errstate(all="ignore"):
        gain = np.where(has_moved, means(values) / means(due), 1)
    if np.all((gain > _GAINS[0]) & (gain < _GAINS[1])):
        yield _with_columns(model, columns.level * gain, columns.scale * gain)


def _with_columns(model: Model, level: Array, scale: Array) -> Model:
    columns = replace(model.columns, level=level, scale=scale)
    return replace(model, columns=columns)
