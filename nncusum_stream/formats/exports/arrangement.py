"""How a table is arranged, as its rows show: newest first, or with one reading to a row."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nncusum_stream.formats.producers.narrow import Narrow, is_label, may_name_a_place
from nncusum_stream.formats.selection import Fields
from nncusum_stream.tabular.cells import Cell, fold, to_number
from nncusum_stream.tabular.dates import (
    TimeField,
    choose_time,
    is_named_time,
    is_since_1970,
    seconds_in,
    time_of_day,
)
from nncusum_stream.tabular.roles import Role, study_field
from nncusum_stream.tabular.sources import names_a_source
from nncusum_stream.tabular.times import is_newest_first

_NAMES = (
    *("entity_id", "_field", "metric", "metric_name", "sensor", "sensor_name", "variable"),
    *("parameter", "signal", "tag", "tagname", "tag_name", "measure_name", "sensor_id"),
)
_VAGUE_NAMES = "series", "field", "measurement", "name", "measure", "channel", "item", "key"
_VALUES = "value", "_value", "val", "reading", "state", "measure_value", "metric_value", "v"
_BESIDE_A_READING = {"quality", "status", "flag", "flags", "qos", "seq"}
_HOME_ASSISTANT = {"entity_id", "state", "last_changed"}

# All by judgement.
_SHARED_TIMES = 0.9  # of the rows have their time in common with another name
_REGULAR = 0.25  # of the usual step between a name's readings, by which most differ from it
_TELLS_APART = 1.2  # times as many distinct readings, with a column that is needed for that


def time_field(rows: Sequence[Fields]) -> TimeField | None:
    if not rows:
        return None
    columns = {name: _column(rows, name) for name in rows[0]}
    # Backwards too, since a time is known by its rising.
    return choose_time(
        {
            name: cells
            for name, cells in columns.items()
            if any(study_field(name, cells[::way], False).role is Role.LABEL for way in (1, -1))
            or (is_named_time(name) and is_since_1970(to_number(cells[0]) or 0))
        }
    )


def runs_backwards(rows: Sequence[Fields], time: TimeField) -> bool:
    seconds = np.array([seconds_in(row.get(time.name), time.day_first) for row in rows])
    if np.isnan(seconds).all():  # times of day
        seconds = np.array([time_of_day(row.get(time.name)) for row in rows])
    return is_newest_first(seconds)


def is_home_assistant(row: Fields) -> bool:
    """Its history has a row only where a state changed."""
    return row.keys() >= _HOME_ASSISTANT


def long_form(rows: Sequence[Fields], time: TimeField, taken: frozenset[str]) -> Narrow | None:
    """The columns of a name and a value, if it has no other measurement.

    Those that are `taken`, as a key or by name as a feature, mean that its rows are observations.
    """
    others = [name for name in rows[0] if name != time.name and fold(name) not in taken]
    others = [name for name in others if any(row.get(name) is not None for row in rows)]
    roles = {name: study_field(name, _column(rows, name), False).role for name in others}
    numbers = [
        name
        for name, role in roles.items()
        if role is Role.NUMBER and fold(name) not in _BESIDE_A_READING
        if not all(is_label(name, cell) for cell in _column(rows, name))
    ]
    if is_home_assistant(rows[0]):
        more = [name for name in numbers if name != "state"]
        is_taken = not taken.isdisjoint(["entity_id", "state"])
        return None if is_taken else Narrow("entity_id", "state", more_values=more)
    found = _by_headings(rows, time, others, numbers) or _by_shape(rows, time, roles, numbers)
    recurs = found and 2 * len(set(_column(rows, found.name_field))) <= len(rows)
    return found if recurs else None


def has_several_names(rows: Sequence[Fields], narrow: Narrow) -> bool:
    return len({row.get(narrow.name_field) for row in rows}) > 1


def fitted(narrow: Narrow, rows: Sequence[Fields]) -> Narrow:
    """With what only many rows show: their time, and the columns that tell readings apart."""
    if not (time := time_field(rows)):
        return narrow
    clock = next((name for name, cell in rows[0].items() if time_of_day(cell) >= 0), None)
    is_day = not any(seconds_in(row.get(time.name), time.day_first) % 86_400 for row in rows)
    clock = clock if is_day and clock != time.name else None
    named = [name for name in (narrow.name_field, time.name, clock) if name]

    def distinct(*names: str) -> int:
        return len({tuple(map(row.get, names)) for row in rows})

    others = [n for n in rows[0] if n not in (*named, narrow.value_field, *narrow.more_values)]
    recurring = [
        n for n in others if may_name_a_place(n) and 2 * distinct(n) <= distinct(*named[1:])
    ]
    labels = [
        name for name in recurring if distinct(*named, name) > _TELLS_APART * distinct(*named)
    ]
    return replace(narrow, time=time, clock=clock, labels=labels)


def _by_headings(
    rows: Sequence[Fields], time: TimeField, columns: list[str], numbers: list[str]
) -> Narrow | None:
    """Under a vague heading, such as "item", the rows may as well be events."""
    folded = {fold(name).replace(" ", "_"): name for name in columns}
    heading = next((each for each in (*_NAMES, *_VAGUE_NAMES) if each in folded), None)
    value = next((folded[each] for each in _VALUES if each in folded), None)
    if not (heading and value and set(numbers) <= {name := folded[heading], value}):
        return None
    is_sure = heading in _NAMES or _share_times(rows, time) or _keep_a_pace(rows, time, name)
    return Narrow(name, value) if is_sure else None


def _by_shape(
    rows: Sequence[Fields], time: TimeField, roles: dict[str, Role], numbers: list[str]
) -> Narrow | None:
    """One column of text and one of numbers, with each text once at a time that others share."""
    texts = [name for name, role in roles.items() if role not in (Role.NUMBER, Role.LABEL)]
    if len(texts) != 1 or len(numbers) != 1 or names_a_source(texts[0]):
        return None
    is_unique = len({(row.get(time.name), row.get(texts[0])) for row in rows}) == len(rows)
    return Narrow(texts[0], numbers[0]) if is_unique and _share_times(rows, time) else None


def _share_times(rows: Sequence[Fields], time: TimeField) -> bool:
    shared = sum(count for count in Counter(_column(rows, time.name)).values() if count > 1)
    return shared >= _SHARED_TIMES * len(rows)


def _keep_a_pace(rows: Sequence[Fields], time: TimeField, name: str) -> bool:
    commonest = Counter(_column(rows, name)).most_common(1)[0][0]
    own = [row.get(time.name) for row in rows if row.get(name) == commonest]
    steps = np.abs(np.diff([seconds_in(cell, time.day_first) for cell in own]))
    usual = np.median(steps) if len(steps) else np.nan
    return bool(usual > 0 and np.median(np.abs(steps - usual)) < _REGULAR * usual)


def _column(rows: Sequence[Fields], name: str) -> list[Cell]:
    return [row.get(name) for row in rows]
