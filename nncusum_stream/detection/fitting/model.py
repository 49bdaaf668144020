"""This module defines `Model`, which is the contents of a profile."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from nncusum_stream.detection.baseline.expected import Baseline
from nncusum_stream.detection.explain.attribution import Attribution
from nncusum_stream.detection.explain.description import Describer
from nncusum_stream.detection.fitting.parameters import CalibrationParameters
from nncusum_stream.detection.fitting.window import RollingWindow
from nncusum_stream.detection.lifecycle.tolerance import Tolerance
from nncusum_stream.detection.memory.memories import MAX_MEMORIES, FeatureSpaces, feature_spaces_of
from nncusum_stream.detection.methods import ensemble_named
from nncusum_stream.detection.methods.bank import ScorerBank
from nncusum_stream.detection.methods.checks import ColumnChecks
from nncusum_stream.detection.methods.ensemble import Ensemble
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.preprocess.columns import Columns
from nncusum_stream.serde.codec import pack
from nncusum_stream.serde.envelope import UnreadableError
from nncusum_stream.serde.trees import Tree, from_tree, supplied, to_tree
from nncusum_stream.tabular.layout import Layout


@dataclass(frozen=True)
class Model:
    """A Model holds all that calibration learns. A profile's detectors share it, read-only."""

    parameters: CalibrationParameters
    names: tuple[str, ...]  # of an input row's features
    rows: int  # in the reference
    dependent: bool  # whether any feature depends on its past
    warnings: tuple[str, ...]
    kinds: dict[str, list[str]]  # each feature's traits, in words
    columns: Columns
    baseline: Baseline
    prewhitening: Array  # each column's AR(1) coefficient, or empty if all are 0
    attribution: Attribution | None  # for the first ensemble, if it does not explain itself
    tolerance: Tolerance | None
    ensembles: tuple[Ensemble, ...] = supplied()  # the method's
    checks: ColumnChecks = supplied()
    layout: Layout | None = None  # of a frame that had more than bare numbers
    window: RollingWindow | None = None  # under `rolling`, each detector starts with a copy

    @cached_property
    def bank(self) -> ScorerBank:
        max_memories = MAX_MEMORIES if self.feature_spaces else 0
        return ScorerBank([*self.ensembles, self.checks], max_memories)

    @property
    def width(self) -> int:
        """The number of watched columns."""
        return len(self.columns.source)

    @property
    def uses_times(self) -> bool:
        has_timed_window = self.window is not None and np.isfinite(self.window.times[0])
        return bool(
            self.baseline.uses_times or self.columns.counter_steps.any() or has_timed_window
        )

    @property
    def fixed(self) -> "Model":
        """The same model, for a detector that never calibrates again."""
        return replace(self, parameters=replace(self.parameters, adapt=0, rolling=""), window=None)

    @cached_property
    def row_layout(self) -> Layout:
        return self.layout or Layout.from_names(self.names)

    @cached_property
    def watched_names(self) -> list[str]:
        return [self.names[source] for source in self.columns.source]

    @cached_property
    def feature_spaces(self) -> FeatureSpaces:
        """The feature spaces in which its detectors can remember a change."""
        return feature_spaces_of(self.ensembles, self.watched_names)

    @cached_property
    def describer(self) -> Describer:
        return Describer(self.columns, self.names, self.baseline)

    @cached_property
    def threshold(self) -> float:
        """The first statistic's threshold. The others are reported on its scale."""
        return float(self.bank.specs.thresholds[0])

    @cached_property
    def digest(self) -> str:
        """A hash that ties a saved detector to its profile. Being stored, it outlives a format."""
        return hashlib.sha256(pack("profile", self._contents())).hexdigest()[:16]

    def to_tree(self) -> Tree:
        return {**self._contents(), "id": self.digest, "by_key": {}}

    def _contents(self) -> Tree:
        return {
            **to_tree(self),
            "ensembles": [ensemble.to_tree() for ensemble in self.ensembles],
            "checks": self.checks.to_tree(),
            "has_network": self.parameters.network is not None,
        }

    @classmethod
    def from_tree(cls, tree: Tree, network: Any) -> Self:
        if tree["has_network"] != (network is not None):
            raise UnreadableError("pass the `network` that the profile was calibrated with, if any")
        options = from_tree(CalibrationParameters, tree["recipe"], network=network).method_options()
        ensembles = tuple(
            ensemble_named(stored["name"]).from_tree(stored, options)
            for stored in tree["ensembles"]
        )
        checks = ColumnChecks.from_tree(tree["checks"], options)
        model = from_tree(cls, tree, network=network, ensembles=ensembles, checks=checks)
        vars(model)["digest"] = tree["id"]  # fills the cached property
        return model
