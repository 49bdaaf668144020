"""From a reference's rows to their layout, and what a user should be told of it."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import chain

from nncusum_stream.limits import MOST_FEATURES
from nncusum_stream.tabular.cells import Cell
from nncusum_stream.tabular.dates import choose_time
from nncusum_stream.tabular.labels import TIME, find_distinguishing, is_of_readings
from nncusum_stream.tabular.layout import Layout, matches
from nncusum_stream.tabular.roles import Field, Role, study_field, study_series
from nncusum_stream.tabular.rows import Row

_FEWEST_VALUES = 10  # of a field, as for `Finding.EMPTY`
_MOST_NAMED = 50


def infer_layout(
    stretches: Sequence[Sequence[Row]], chosen: Sequence[str] = (), ignored: Sequence[str] = ()
) -> tuple[Layout, list[str]]:
    """`chosen` and `ignored` are patterns for fields."""
    naming, stretches = _named_by_feature(stretches)
    rows = list(chain(*stretches))
    objects = [row for row in rows if isinstance(row, dict)]
    if 2 * len(objects) >= len(rows):
        counts = Counter(chain(*objects))
        columns = [name for name, n in counts.items() if n >= min(_FEWEST_VALUES, len(objects))]
    else:
        width = Counter(len(row) for row in rows if isinstance(row, list)).most_common(1)[0][0]
        columns, objects = [str(place) for place in range(width)], []
        counts = Counter(columns)
    if absent := [p for p in chosen if not _any_matches(columns, p)]:
        raise ValueError(f"the reference has no field {absent[0]!r}: {', '.join(columns):.300}")

    def column(name: str) -> list[Cell]:
        return [row.get(name) for row in objects]

    lengths = [sum(isinstance(row, dict) for row in stretch) for stretch in stretches]
    fields = {TIME: Field(Role.LABEL)} if TIME in columns else {}
    for name in columns:
        wanted = any(matches(name, pattern) for pattern in chosen)
        if name == TIME or (chosen and not wanted) or any(matches(name, p) for p in ignored):
            continue
        if name in naming.series:
            fields[name] = study_series(name, column(name), lengths, wanted)
        else:
            fields[name] = study_field(name, column(name), wanted)
    layout = layout_of(columns, fields, column)
    check_width(layout)
    series = {name: naming.series[name] for name in columns if name in naming.series}
    notes = _notes(
        {
            "too rare in the reference to be features": sorted(counts.keys() - set(columns)),
            "not in the reference, so there is nothing to ignore": [
                p for p in ignored if not _any_matches(list(counts), p)
            ],
        }
    )
    return replace(layout, labels=naming.labels, series=series), notes + notes_on(fields)


def layout_of(
    columns: list[str], fields: Mapping[str, Field], column: Callable[[str], Sequence[Cell]]
) -> Layout:
    """`fields` are those of the `columns` that were studied."""

    def having(*roles: Role) -> list[str]:
        return [name for name, field in fields.items() if field.role in roles]

    candidates = {name: column(name) for name in ([TIME] if TIME in fields else having(Role.LABEL))}
    time = choose_time(candidates)
    return Layout(
        columns=columns,
        numbers=having(Role.NUMBER),
        categories={
            name: list(fields[name].values) for name in having(Role.CATEGORY, Role.GROUPED)
        },
        time=time.name if time else None,
        dated=bool(time and time.dated),
        day_first=bool(time and time.day_first),
        grouped=having(Role.GROUPED),
        units={name: field.unit for name, field in fields.items() if field.unit},
    )


def check_width(layout: Layout) -> None:
    if not 0 < len(layout.names) <= MOST_FEATURES:
        raise ValueError(
            f"the reference gives {len(layout.names)} features, from the fields"
            f" {', '.join(layout.columns):.300}; it must give 1 to {MOST_FEATURES:,}"
        )


def notes_on(fields: Mapping[str, Field]) -> list[str]:
    named = {
        role.value: [name for name, field in fields.items() if field.role is role and name != TIME]
        for role in Role
        if role not in (Role.NUMBER, Role.CATEGORY)
    }
    named["written with a unit, and read in"] = [
        f"{name} ({field.unit})" for name, field in fields.items() if field.unit
    ]
    named['words such as "unavailable" and "#DIV/0!" are read as missing'] = [
        f"{name} ({field.placeholders:,} cells)"
        for name, field in fields.items()
        if field.placeholders
    ]
    return _notes(named)


def _named_by_feature(
    stretches: Sequence[Sequence[Row]],
) -> tuple[Layout, Sequence[Sequence[Row]]]:
    """A layout that only names series, and the rows with those names."""
    readings = [row for row in chain(*stretches) if is_of_readings(row)]
    naming = replace(Layout.plain([]), labels=find_distinguishing(stretches) if readings else {})
    if not readings:
        return naming, stretches
    counted = Counter(str(series) for row in readings for series in row)
    examples = {naming.feature_of(series): series for series, _ in counted.most_common()[::-1]}
    naming = replace(naming, series=examples)
    return naming, [
        [naming.by_feature(row) if isinstance(row, dict) and TIME in row else row for row in rows]
        for rows in stretches
    ]


def _any_matches(names: Sequence[str], pattern: str) -> bool:
    return any(matches(name, pattern) for name in names)


def _notes(named: Mapping[str, Sequence[str]]) -> list[str]:
    notes = []
    for why, names in named.items():
        more = [f"and {len(names) - _MOST_NAMED:,} more"] if len(names) > _MOST_NAMED else []
        if names:
            notes.append(f"{why}: {', '.join([*names[:_MOST_NAMED], *more])}")
    return notes
