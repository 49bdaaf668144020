"""All that one detector remembers, and its stored form."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from nncusum_stream.detection.alarms.history import History
from nncusum_stream.detection.alarms.lifecycle import Lifecycle
from nncusum_stream.detection.alarms.score import DEFAULT_ALARM_AT, odds_of
from nncusum_stream.detection.alarms.tolerance import ToleranceState
from nncusum_stream.detection.expectation.due import ExpectationState
from nncusum_stream.detection.fitting import series_from_residuals
from nncusum_stream.detection.memory.memories import Memories
from nncusum_stream.detection.methods.ensemble import EnsembleState
from nncusum_stream.detection.model import Model
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.preprocessing.columns import ColumnsState
from nncusum_stream.detection.running.adaptation import Adaptation
from nncusum_stream.detection.running.remainder import Remainder
from nncusum_stream.detection.storage.codec import reading, unpack
from nncusum_stream.detection.storage.envelope import UnreadableError
from nncusum_stream.detection.storage.migration import Today
from nncusum_stream.detection.storage.trees import Tree, from_tree, shaped_like, supplied, to_tree


@dataclass
class State:
    seed: int
    alarm_at: float
    columns: ColumnsState
    expectation: ExpectationState
    scorers: list[EnsembleState]
    tolerance: ToleranceState | None
    history: History
    adaptation: Adaptation | None
    ratio: float  # the last row's highest statistic to its threshold, as `score_of` takes it
    # These differ in shape from one moment to the next, so they are stored apart.
    lifecycle: Lifecycle = supplied()
    remainder: Remainder | None = supplied()
    memories: Memories = supplied()
    model: Model = supplied()  # the profile's, or one that the detector has adapted to since

    @classmethod
    def start(cls, model: Model, seed: int, count: int, alarm_at: float) -> Self:
        """For a stream whose next row has the index `count`."""
        return cls(
            seed=seed,
            alarm_at=alarm_at,
            columns=model.columns.start(),
            expectation=model.expectation.start(),
            scorers=model.panel.start(count, seed),
            tolerance=model.tolerance.start() if model.tolerance else None,
            history=History.start(
                len(model.columns.source), model.expectation.context_count, count
            ),
            adaptation=Adaptation.start(model),
            ratio=0.0,
            lifecycle=Lifecycle.start(model.panel.rules),
            remainder=None,
            memories=Memories(),
            model=model,
        )

    @cached_property
    def limits(self) -> Array:
        """Each statistic's threshold at `alarm_at`."""
        return self.model.panel.rules.limits(odds_of(self.alarm_at))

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
            "remainder": to_tree(self.remainder),
            "memories": to_tree(self.memories),
            "state": to_tree(self),
        }

    @classmethod
    def from_bytes(cls, origin: Model, data: bytes) -> "State":
        fit_series = partial(series_from_residuals, origin.recipe.network)
        tree = unpack(
            "detector", data, Today(fit_series, origin.to_tree, partial(_new_tree, origin))
        )
        with reading("detector"):
            if tree["profile"] != origin.digest:
                raise UnreadableError("this detector was saved from another profile")
            model = _model_in_use(origin, tree["adapted"])
            fresh = cls.start(model, 0, 0, DEFAULT_ALARM_AT)
            state: State = shaped_like(fresh, tree["state"])
            state.lifecycle = from_tree(Lifecycle, tree["lifecycle"])
            shaped_like(fresh.lifecycle.episodes, to_tree(state.lifecycle.episodes))
            state.memories = from_tree(Memories, tree["memories"])
            state.memories.check(model.views)
            if tree["remainder"]:
                none_left_out = np.zeros(len(model.columns.source), bool)
                remainder = Remainder.start(model.ensembles[0], none_left_out, 0, 0)
                state.remainder = shaped_like(remainder, tree["remainder"])
        return state


def _model_in_use(origin: Model, adapted: Tree | None) -> Model:
    return Model.from_tree(adapted, origin.recipe.network) if adapted else origin


def _new_tree(origin: Model, adapted: Tree | None, seed: int, count: int, changed: bool) -> Tree:
    state = State.start(_model_in_use(origin, adapted), seed, count, DEFAULT_ALARM_AT)
    if changed:
        state.lifecycle.inherit(count - 1)
    return state.to_tree(origin)
