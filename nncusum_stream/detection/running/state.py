"""All that one detector remembers, and its stored form."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nncusum_stream.detection.alarms.cusum import Cusums
from nncusum_stream.detection.alarms.episode import Episodes
from nncusum_stream.detection.alarms.history import History
from nncusum_stream.detection.alarms.tolerance import ToleranceState
from nncusum_stream.detection.expectation.due import ExpectationState
from nncusum_stream.detection.memory.memories import Memories
from nncusum_stream.detection.methods.ensemble import EnsembleState
from nncusum_stream.detection.model import Model
from nncusum_stream.detection.preprocessing.columns import ColumnsState
from nncusum_stream.detection.running.adaptation import Adaptation
from nncusum_stream.detection.running.remainder import Remainder
from nncusum_stream.detection.storage.codec import pack, reading, unpack
from nncusum_stream.detection.storage.envelope import UnreadableError
from nncusum_stream.detection.storage.trees import from_tree, shaped_like, supplied, to_tree


@dataclass
class State:
    seed: int
    columns: ColumnsState
    expectation: ExpectationState
    scorers: list[EnsembleState]
    cusums: Cusums
    tolerance: ToleranceState | None
    history: History
    adaptation: Adaptation | None
    ratio: float  # the last row's highest statistic, to its threshold
    # These differ in shape from one moment to the next, so they are stored apart.
    episodes: Episodes = supplied()
    remainder: Remainder | None = supplied()
    memories: Memories = supplied()
    model: Model = supplied()  # the profile's, or one that the detector has adapted to since

    @classmethod
    def start(cls, model: Model, seed: int, count: int) -> Self:
        """For a stream whose next row has the index `count`."""
        return cls(
            seed=seed,
            columns=model.columns.start(),
            expectation=model.expectation.start(),
            scorers=model.panel.start(count, seed),
            cusums=Cusums.start(len(model.panel.rules.thresholds)),
            tolerance=model.tolerance.start() if model.tolerance else None,
            history=History.start(len(model.columns.source), len(model.expectation.groups), count),
            adaptation=Adaptation.start(model),
            ratio=0.0,
            episodes=Episodes.start(len(model.panel.roles), model.layered, model.dependent),
            remainder=None,
            memories=Memories(),
            model=model,
        )

    def to_bytes(self, origin: Model) -> bytes:
        """`origin` is the profile's model."""
        tree = {
            "profile": origin.digest,
            "adapted": None if self.model is origin else self.model.to_tree(),
            "episodes": to_tree(self.episodes),
            "remainder": to_tree(self.remainder),
            "memories": to_tree(self.memories),
            "state": to_tree(self),
        }
        return pack("detector", tree)

    @classmethod
    def from_bytes(cls, origin: Model, data: bytes) -> "State":
        tree = unpack("detector", data, origin=origin.to_tree)
        with reading("detector"):
            if tree["profile"] != origin.digest:
                raise UnreadableError("this detector was saved from another profile")
            model = origin
            if tree["adapted"]:
                model = Model.from_tree(tree["adapted"], origin.recipe.network)
            state: State = shaped_like(cls.start(model, 0, 0), tree["state"])
            state.episodes = from_tree(Episodes, tree["episodes"])
            state.memories = from_tree(Memories, tree["memories"])
            state.memories.check(model.views)
            if tree["remainder"]:
                none_left_out = np.zeros(len(model.columns.source), bool)
                fresh = Remainder.start(model.ensembles[0], none_left_out, 0, 0)
                state.remainder = shaped_like(fresh, tree["remainder"])
        return state
