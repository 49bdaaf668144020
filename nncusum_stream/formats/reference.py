"""Calibrating on rows as people have them, with ids, text and nested fields."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from nncusum_stream.detection.fitting import fit_model
from nncusum_stream.detection.profile import Profile
from nncusum_stream.detection.recipe import Ignored, Recipe
from nncusum_stream.detection.scorers.interface import Progress
from nncusum_stream.formats.layout import Layout, infer_layout, matches
from nncusum_stream.formats.rows import Row


@dataclass(frozen=True)
class Calibrator:
    """`recipe.ignore` holds patterns for fields, which may end in `:up` or `:down`."""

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
    ) -> Profile:
        """`notes` come first among the profile's warnings."""
        tables, unusable = zip(*map(layout.table, stretches), strict=True)
        directions = []
        for pattern, direction in self._ignored():
            if direction:
                names = [name for name in layout.names if matches(name, pattern)] or [pattern]
                directions += [f"{name}:{direction}" for name in names]
        if left_out := sum(unusable):
            notes = [*notes, f"{left_out} reference rows did not fit the others and were left out"]
        recipe = replace(self.recipe, ignore=directions)
        return Profile(fit_model(tables, layout.names, recipe, progress, notes))

    def _ignored(self) -> list[Ignored]:
        return [Ignored.parse(entry) for entry in self.recipe.ignore]
