"""All that calibration learns. A profile's detectors share it, and only read it."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from nncusum_stream.detection.alarms.attribution import Attribution
from nncusum_stream.detection.alarms.description import Describer
from nncusum_stream.detection.alarms.tolerance import Tolerance
from nncusum_stream.detection.expectation.due import Expectation
from nncusum_stream.detection.fields.layout import Layout
from nncusum_stream.detection.memory.memories import MOST_MEMORIES, Views, views_of
from nncusum_stream.detection.methods import ensemble_named
from nncusum_stream.detection.methods.checks import ColumnChecks
from nncusum_stream.detection.methods.ensemble import Ensemble
from nncusum_stream.detection.methods.panel import Panel
from nncusum_stream.detection.preprocessing.columns import Columns
from nncusum_stream.detection.recipe import Recipe
from nncusum_stream.detection.storage.codec import pack
from nncusum_stream.detection.storage.envelope import UnreadableError
from nncusum_stream.detection.storage.trees import Tree, from_tree, supplied, to_tree


@dataclass(frozen=True)
class Model:
    recipe: Recipe
    names: tuple[str, ...]
    rows: int
    dependent: bool
    warnings: tuple[str, ...]
    kinds: dict[str, list[str]]
    columns: Columns
    expectation: Expectation
    attribution: Attribution | None  # for the first ensemble, if it does not explain itself
    tolerance: Tolerance | None
    ensembles: tuple[Ensemble, ...] = supplied()  # the method's
    checks: ColumnChecks = supplied()
    layout: Layout | None = None  # of a frame that had more than bare numbers

    @cached_property
    def panel(self) -> Panel:
        return Panel([*self.ensembles, self.checks], MOST_MEMORIES * bool(self.views))

    @property
    def uses_times(self) -> bool:
        return self.expectation.uses_times or bool(self.columns.counter_steps.any())

    @cached_property
    def row_layout(self) -> Layout:
        return self.layout or Layout.plain(self.names)

    @cached_property
    def watched_names(self) -> list[str]:
        return [self.names[source] for source in self.columns.source]

    @cached_property
    def views(self) -> Views:
        """Those through which its detectors can remember a change."""
        return views_of(self.ensembles, self.watched_names)

    @cached_property
    def describer(self) -> Describer:
        return Describer(self.columns, self.names, self.expectation)

    @cached_property
    def threshold(self) -> float:
        """The first statistic's. The others are reported on its scale."""
        return float(self.panel.rules.thresholds[0])

    @cached_property
    def digest(self) -> str:
        """Ties a saved detector to its profile. It is stored, so a new format leaves it alone."""
        return hashlib.sha256(pack("profile", self._contents())).hexdigest()[:16]

    def to_tree(self) -> Tree:
        return {**self._contents(), "id": self.digest, "by_key": {}}

    def _contents(self) -> Tree:
        return {
            **to_tree(self),
            "ensembles": [ensemble.to_tree() for ensemble in self.ensembles],
            "checks": self.checks.to_tree(),
            "has_network": self.recipe.network is not None,
        }

    @classmethod
    def from_tree(cls, tree: Tree, network: Any) -> Self:
        if tree["has_network"] != (network is not None):
            raise UnreadableError("pass the `network` that the profile was calibrated with, if any")
        options = from_tree(Recipe, tree["recipe"], network=network).method_options()
        ensembles = tuple(
            ensemble_named(e["name"]).from_tree(e, options) for e in tree["ensembles"]
        )
        checks = ColumnChecks.from_tree(tree["checks"], options)
        model = from_tree(cls, tree, network=network, ensembles=ensembles, checks=checks)
        vars(model)["digest"] = tree["id"]
        return model
