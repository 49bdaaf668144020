"""How a table is arranged, as its rows show: newest first, or with one reading to a row."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from nncusum_stream.detection.fields.cells import Cell, fold
from nncusum_stream.detection.fields.dates import TimeField, choose_time, seconds_in
from nncusum_stream.detection.fields.roles import Role, study_field
from nncusum_stream.detection.fields.sources import names_a_source
from nncusum_stream.detection.preprocessing.times import is_newest_first
from nncusum_stream.formats.producers.narrow import Narrow, is_label
from nncusum_stream.formats.selection import Fields

_NAMES = (
    *("entity_id", "_field", "metric", "metric_name", "sensor", "sensor_name", "variable"),
    *("parameter", "signal", "tag", "tagname", "tag_name", "series", "field", "measurement"),
    *("name", "measure", "measure_name", "sensor_id", "channel", "item", "key", "attribute"),
)
_VALUES = "value", "_value", "val", "reading", "state", "measure_value", "metric_value", "v"
_BESIDE_A_READING = {"quality", "status", "flag", "flags", "qos", "seq", "unit", "units"}
_HOME_ASSISTANT = {"entity_id", "state", "last_changed"}
_SHARED_TIMES = 0.9  # by judgement: of the rows have their time in common with another name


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
        }
    )


def runs_backwards(rows: Sequence[Fields], time: TimeField) -> bool:
    seconds = np.array([seconds_in(row.get(time.name), time.day_first) for row in rows])
    if np.isnan(seconds).all():  # times of day
        seconds = np.array([seconds_in(f"1/1/2001 {row.get(time.name)}") for row in rows])
    return is_newest_first(seconds)


def is_home_assistant(row: Fields) -> bool:
    """Its history has a row only where a state changed."""
    return row.keys() >= _HOME_ASSISTANT


def long_form(rows: Sequence[Fields], time: TimeField, taken: frozenset[str]) -> Narrow | None:
    """The columns of a name and a value, if it has no other measurement.

    Those that are `taken`, as a key or by name as a feature, mean that its rows are observations.
    """
    if is_home_assistant(rows[0]):
        found: tuple[str, str] | None = "entity_id", "state"
    else:
        others = [name for name in rows[0] if name != time.name and fold(name) not in taken]
        others = [name for name in others if any(row.get(name) is not None for row in rows)]
        roles = {name: study_field(name, _column(rows, name), False).role for name in others}
        found = _by_headings(roles) or _by_shape(rows, time, roles)
    return Narrow(*found, time) if found and taken.isdisjoint(map(fold, found)) else None


def has_several_names(rows: Sequence[Fields], narrow: Narrow) -> bool:
    return len({row.get(narrow.name_field) for row in rows}) > 1


def _by_headings(roles: dict[str, Role]) -> tuple[str, str] | None:
    folded = {fold(name).replace(" ", "_"): name for name in roles}
    name = next((folded[each] for each in _NAMES if each in folded), None)
    value = next((folded[each] for each in _VALUES if each in folded), None)
    if name and value and set(_measurements(roles)) <= {name, value}:
        return name, value
    return None


def _by_shape(
    rows: Sequence[Fields], time: TimeField, roles: dict[str, Role]
) -> tuple[str, str] | None:
    """One column of text and one of numbers, with each text once at a time that others share."""
    texts = [name for name, role in roles.items() if role not in (Role.NUMBER, Role.LABEL)]
    numbers = _measurements(roles)
    if len(texts) != 1 or len(numbers) != 1 or names_a_source(texts[0]):
        return None
    times, names = _column(rows, time.name), _column(rows, texts[0])
    shared = sum(count for count in Counter(times).values() if count > 1)
    is_unique = len(set(zip(times, names, strict=True))) == len(rows)
    recurs = 2 * len(set(names)) <= len(rows)
    is_long = is_unique and recurs and shared >= _SHARED_TIMES * len(rows)
    return (texts[0], numbers[0]) if is_long else None


def _measurements(roles: dict[str, Role]) -> list[str]:
    return [
        name
        for name, role in roles.items()
        if role is Role.NUMBER and not is_label(name) and fold(name) not in _BESIDE_A_READING
    ]


def _column(rows: Sequence[Fields], name: str) -> list[Cell]:
    return [row.get(name) for row in rows]
