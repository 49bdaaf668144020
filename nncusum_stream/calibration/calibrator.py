"""Calibrating on rows as people have them, with ids, text and nested fields."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nncusum_stream.detection.api.profile import Profile
from nncusum_stream.detection.api.self_check import Advice, self_checked
from nncusum_stream.detection.fitting.fit import fit_model
from nncusum_stream.detection.fitting.parameters import CalibrationParameters, Ignored
from nncusum_stream.detection.fitting.reference import RawReference
from nncusum_stream.detection.scorers.interface import Progress
from nncusum_stream.formats.selection import spellings
from nncusum_stream.tabular.cells import Cell
from nncusum_stream.tabular.inference import infer_layout
from nncusum_stream.tabular.labels import TIME
from nncusum_stream.tabular.layout import Layout, matches
from nncusum_stream.tabular.rows import Row
from nncusum_stream.tabular.sources import SEVERAL, find_source, names_a_source

Stretches = Sequence[Sequence[Row]]

_REMEDIES = Advice("name the field that tells them apart with --key-field", "--ignore {}")
_RECORD_KEY = "(record key)"
_ROWS_FOR_SOURCES = 2000
_MOST_WARNINGS = 30
_FIELDS_OF_PRODUCERS = "fields.", "labels.__name__", "resourceMetrics.", "metrics.0.fields."
_SHORTEST_STEP = 100  # ms. By judgement: records closer than this are a file that was being sent


@dataclass(frozen=True)
class Calibrator:
    """`recipe.ignore` and `recipe.kinds` hold patterns for fields."""

    parameters: CalibrationParameters
    chosen: Sequence[str] = ()
    left_out: Sequence[str] = ()  # the fields of the key and of the filter
    keyed: bool = False

    def layout(
        self, stretches: Stretches, literal: bool = False, record_keys: Sequence[str | None] = ()
    ) -> tuple[Layout, list[str]]:
        """`record_keys` are those of the first stretch's rows, where streams are not by key."""
        whole = [pattern for pattern, direction in self._ignored() if not direction]
        present = {
            name for rows in stretches for row in rows if isinstance(row, dict) for name in row
        }
        used = [name for field in self.left_out for name in spellings(field) if name in present]
        if self.keyed and not (literal or self.chosen):
            used += _naming_keys(stretches, present)
        layout, notes = infer_layout(stretches, self.chosen, [*whole, *used])
        if literal and any(name.startswith(_FIELDS_OF_PRODUCERS) for name in layout.columns):
            notes.append(
                "this pipeline was set up to read metrics as plain JSON, which mixes them up:"
                " run `reset --reference` and `reset --all`, and send the reference again"
            )
        notes += _on_sources(layout, stretches[0], record_keys)
        return replace(layout, literal=literal), notes

    def profile(
        self,
        layout: Layout,
        stretches: Stretches,
        notes: Sequence[str] = (),
        progress: Progress | None = None,
        timestamps: Sequence[Sequence[int | None]] = (),
        is_one_source: bool = True,
    ) -> Profile:
        """`notes` come first among its warnings. `timestamps` are those of the rows' records.

        One that keys share is not `is_one_source`, and so is not checked as one.
        """
        if not are_paced(timestamps):
            timestamps = [()] * len(stretches)
        tables = list(map(layout.table, stretches, timestamps))
        count = sum(layout.has_feature(row) for rows in stretches for row in rows)
        if left_out := count - sum(len(table.values) for table in tables):
            notes = [*notes, f"{left_out} reference rows did not fit the others and were left out"]
        directions = [
            f"{name}:{direction}"
            for pattern, direction in self._ignored()
            if direction
            for name in _features(layout, pattern)
        ]
        kinds = self.parameters.kinds.items()
        declared = {name: kind for pattern, kind in kinds for name in _features(layout, pattern)}
        parameters = replace(self.parameters, ignore=directions, kinds=declared)
        model = fit_model(RawReference.of(tables, layout.names), parameters, progress, notes)
        return Profile(self_checked(model, tables, _REMEDIES) if is_one_source else model)

    def _ignored(self) -> list[Ignored]:
        return [Ignored.parse(entry) for entry in self.parameters.ignore]


def merged_warnings(
    notes: Sequence[str], shared: Profile | None, own: Mapping[str, Sequence[str]]
) -> list[str]:
    """The layout's `notes`, and what holds for the keys that have their `own` profiles.

    What is said of the `shared` one is of all the keys mixed, and would then only mislead.
    """
    if shared and not own:
        return list(shared.warnings)
    keys: dict[str, list[str]] = {}
    for key, warnings in own.items():
        for warning in warnings:
            keys.setdefault(warning, []).append(key)
    merged = [
        warning if len(which) == len(own) > 1 else f"key {', '.join(which):.100}: {warning}"
        for warning, which in keys.items()
    ]
    if len(merged) > _MOST_WARNINGS:
        merged[_MOST_WARNINGS:] = [f"and {len(merged) - _MOST_WARNINGS:,} more about single keys"]
    return [*notes, *merged]


def _naming_keys(stretches: Stretches, present: Iterable[str]) -> list[str]:
    """Fields that only say again whose stream it is. As features, any new key would alarm."""

    def values(rows: Sequence[Row], name: str) -> set[Cell]:
        return {row.get(name) for row in rows if isinstance(row, dict)} - {None}

    sources = (name for name in present if names_a_source(name))
    each = {name: [values(rows, name) for rows in stretches] for name in sources}
    return [
        name
        for name, seen in each.items()
        if all(len(own) <= 1 for own in seen) and len(set().union(*seen)) > 1
    ]


def _on_sources(
    layout: Layout, stretch: Sequence[Row], record_keys: Sequence[str | None]
) -> list[str]:
    rows = [
        row if isinstance(row, dict) else dict(zip(layout.columns, row, strict=False))
        for row in stretch[:_ROWS_FOR_SOURCES]
    ]
    columns = {name: [row.get(name) for row in rows] for name in layout.columns}
    if TIME in columns:  # readings of several sources have a feature for each
        return []
    if any(record_keys):
        columns = {_RECORD_KEY: list(record_keys[:_ROWS_FOR_SOURCES]), **columns}
    source = find_source(columns, layout)
    if source == _RECORD_KEY:
        return [f"{SEVERAL}, told apart by their records' keys: use --stream-by key"]
    return [f"{SEVERAL}, told apart by {source}: use --key-field {source}"] if source else []


def _features(layout: Layout, pattern: str) -> list[str]:
    """The pattern itself if none matches, so that calibration names it in its error."""
    return [name for name in layout.names if matches(name, pattern)] or [pattern]


def are_paced(timestamps: Sequence[Sequence[int | None]]) -> bool:
    """Whether the records were sent as their rows were taken."""
    steps = [step for each in timestamps for step in np.diff([t for t in each if t])]
    return bool(steps and np.median(steps) >= _SHORTEST_STEP)
