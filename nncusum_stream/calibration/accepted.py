"""The profile of a state that the user has accepted as normal, from some rows of it.

Those rows may span only a part of a cycle, or of what a slow feature does. So where the reference
depends on its past, the state is first taken to be the reference with some features moved, or
scaled. Only if its rows do not fit that are they calibrated by themselves.
"""

from nncusum_stream.detection.api.detector import moved_to_fit, trace_of
from nncusum_stream.detection.api.profile import Profile, model_of
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.fitting.fit import fit_model
from nncusum_stream.detection.fitting.reference import RawReference
from nncusum_stream.limits import FEWEST_ROWS
from nncusum_stream.tabular.table import Table

_LEAD_IN = 30  # normal rows at either end are worth cutting off, and as many are left as a margin


def accepted_profile(base: Profile, table: Table) -> Profile:
    """Raises `ValueError` if the rows are too few, or have nothing to watch."""
    model = model_of(base)
    table = _changed_part(table, trace_of(model, table).events)
    moved = moved_to_fit(model, table)
    return Profile(moved) if moved else refitted(base, table)


def refitted(like: Profile, table: Table) -> Profile:
    """Of these rows alone, with the same settings. Raises `ValueError`."""
    model = model_of(like)
    return Profile(fit_model(RawReference.of([table], model.names), model.parameters))


def _changed_part(table: Table, events: list[Event]) -> Table:
    """Without rows at either end that are normal already, if enough are left."""
    if not events:
        return table
    first = events[0].index if events[0].change_index > _LEAD_IN else 0
    end = events[-1].change_index - _LEAD_IN if events[-1].kind == "recovery" else None
    part = table.part(slice(first, end and max(end, 0)))
    return part if len(part.values) >= FEWEST_ROWS else table
