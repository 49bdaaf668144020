"""Calibrating on rows as people have them, with ids, text and nested fields."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nncusum_stream.detection.fitting import fit_model
from nncusum_stream.detection.profile import Profile
from nncusum_stream.detection.recipe import Ignored, Recipe
from nncusum_stream.detection.reference import Raw
from nncusum_stream.detection.scorers.interface import Progress
from nncusum_stream.formats.layout import Layout, infer_layout, matches
from nncusum_stream.formats.rows import Row

_SHORTEST_STEP = 100  # ms. By judgement: records closer than this are a file that was being sent


@dataclass(frozen=True)
class Calibrator:
    """`recipe.ignore` and `recipe.kinds` hold patterns for fields."""

    recipe: Recipe
    chosen: Sequence[str] = ()
    left_out: Sequence[str] = ()  # the key field

    def layout(self, rows: Sequence[Row]) -> tuple[Layout, list[str]]:
        whole = [pattern for pattern, direction in self._ignored() if not direction]
        keys = [f for f in self.left_out if any(isinstance(row, dict) and f in row for row in rows)]
        return infer_layout(rows, self.chosen, [*whole, *keys])

    def profile(
        self,
        layout: Layout,
        stretches: Sequence[Sequence[Row]],
        notes: Sequence[str] = (),
        progress: Progress | None = None,
        timestamps: Sequence[Sequence[int | None]] = (),
    ) -> Profile:
        """`notes` come first among its warnings. `timestamps` are those of the rows' records."""
        if not _are_paced(timestamps):
            timestamps = [()] * len(stretches)
        tables = list(map(layout.table, stretches, timestamps))
        if left_out := sum(map(len, stretches)) - sum(len(table.values) for table in tables):
            notes = [*notes, f"{left_out} reference rows did not fit the others and were left out"]
        directions = [
            f"{name}:{direction}"
            for pattern, direction in self._ignored()
            if direction
            for name in _features(layout, pattern)
        ]
        kinds = self.recipe.kinds.items()
        told = {name: kind for pattern, kind in kinds for name in _features(layout, pattern)}
        recipe = replace(self.recipe, ignore=directions, kinds=told)
        return Profile(fit_model(Raw.of(tables, layout.names), recipe, progress, notes))

    def _ignored(self) -> list[Ignored]:
        return [Ignored.parse(entry) for entry in self.recipe.ignore]


def _features(layout: Layout, pattern: str) -> list[str]:
    """The pattern itself if none matches, so that calibration names it in its error."""
    return [name for name in layout.names if matches(name, pattern)] or [pattern]


def _are_paced(timestamps: Sequence[Sequence[int | None]]) -> bool:
    """Whether the records were sent as their rows were taken."""
    steps = [step for each in timestamps for step in np.diff([t for t in each if t])]
    return bool(steps and np.median(steps) >= _SHORTEST_STEP)
