"""All that one detector remembers, and its stored form."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from nncusum_stream.detection.baseline.expected import BaselineState
from nncusum_stream.detection.decisions.adaptation import Adaptation
from nncusum_stream.detection.decisions.unaffected import UnaffectedMonitor
from nncusum_stream.detection.explain.recent_rows import RecentRows
from nncusum_stream.detection.fitting.fit import series_from_residuals
from nncusum_stream.detection.fitting.model import Model
from nncusum_stream.detection.lifecycle.score import DEFAULT_ALARM_AT, odds_of
from nncusum_stream.detection.lifecycle.state_machine import Lifecycle
from nncusum_stream.detection.lifecycle.tolerance import ToleranceState
from nncusum_stream.detection.memory.memories import Memories
from nncusum_stream.detection.methods.ensemble import EnsembleState
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.sampling import derive_seed
from nncusum_stream.detection.preprocess.columns import ColumnsState
from nncusum_stream.serde.codec import reading, unpack
from nncusum_stream.serde.envelope import UnreadableError
from nncusum_stream.serde.migration import MigrationContext
from nncusum_stream.serde.trees import Tree, from_tree, shaped_like, supplied, to_tree


@dataclass
class DetectorState:
    seed: int
    alarm_at: float
    columns: ColumnsState
    baseline: BaselineState
    scorers: list[EnsembleState]
    tolerance: ToleranceState | None
    history: RecentRows
    adaptation: Adaptation | None
    ratio: float  # the last row's highest statistic to its threshold, as `score_of` takes it
    # These differ in shape from one moment to the next, so they are stored apart.
    lifecycle: Lifecycle = supplied()
    unaffected: UnaffectedMonitor | None = supplied()
    memories: Memories = supplied()
    model: Model = supplied()  # the profile's, or one that the detector has adapted to since

    @classmethod
    def start(cls, model: Model, seed: int, count: int, alarm_at: float) -> Self:
        """For a stream whose next row has the index `count`."""
        return cls(
            seed=seed,
            alarm_at=alarm_at,
            columns=model.columns.start(),
            baseline=model.baseline.start(),
            scorers=model.bank.start(count, seed),
            tolerance=model.tolerance.start() if model.tolerance else None,
            history=RecentRows.start(
                len(model.columns.source), model.baseline.context_count, count
            ),
            adaptation=Adaptation.start(model),
            ratio=0.0,
            lifecycle=Lifecycle.start(model.bank.specs),
            unaffected=None,
            memories=Memories(),
            model=model,
        )

    @cached_property
    def limits(self) -> Array:
        """Each statistic's threshold at `alarm_at`."""
        return self.model.bank.specs.limits(odds_of(self.alarm_at))

    @property
    def least_ratio(self) -> float:
        """The ratio that scores `alarm_at`."""
        return float(odds_of(self.alarm_at) ** 0.5)

    def set_alarm_at(self, alarm_at: float) -> None:
        self.alarm_at = alarm_at
        vars(self).pop("limits", None)

    def to_tree(self, origin: Model) -> Tree:
        """`origin` is the profile's model."""
        return {
            "profile": origin.digest,
            "adapted": None if self.model is origin else self.model.to_tree(),
            "lifecycle": to_tree(self.lifecycle),
            "remainder": to_tree(self.unaffected),
            "memories": to_tree(self.memories),
            "state": to_tree(self),
        }

    @classmethod
    def from_bytes(cls, origin: Model, data: bytes) -> "DetectorState":
        fit_series = partial(series_from_residuals, origin.parameters.network)
        tree = unpack(
            "detector",
            data,
            MigrationContext(fit_series, derive_seed, origin.to_tree, partial(_new_tree, origin)),
        )
        with reading("detector"):
            if tree["profile"] != origin.digest:
                raise UnreadableError("this detector was saved from another profile")
            model = _model_in_use(origin, tree["adapted"])
            fresh = cls.start(model, 0, 0, DEFAULT_ALARM_AT)
            state: DetectorState = shaped_like(fresh, tree["state"])
            state.lifecycle = from_tree(Lifecycle, tree["lifecycle"])
            shaped_like(fresh.lifecycle.episodes, to_tree(state.lifecycle.episodes))
            state.memories = from_tree(Memories, tree["memories"])
            state.memories.check(model.views)
            if tree["remainder"]:
                none_left_out = np.zeros(len(model.columns.source), bool)
                unaffected = UnaffectedMonitor.start(model.ensembles[0], none_left_out, 0, 0)
                state.unaffected = shaped_like(unaffected, tree["remainder"])
        return state


def _model_in_use(origin: Model, adapted: Tree | None) -> Model:
    return Model.from_tree(adapted, origin.parameters.network) if adapted else origin


def _new_tree(origin: Model, adapted: Tree | None, seed: int, count: int, changed: bool) -> Tree:
    state = DetectorState.start(_model_in_use(origin, adapted), seed, count, DEFAULT_ALARM_AT)
    if changed:
        state.lifecycle.inherit(count - 1)
    return state.to_tree(origin)
