"""This module defines the state of one detector, and its stored form.

A detector has many statistics, each with a threshold that calibration set.

    ratio = the maximum of statistic / threshold, raised to a power that suits the statistic's kind
    score = 100 ratio^2 / (1 + ratio^2), which runs from 0 to 100
    limit = the value of a statistic that scores `alarm_at`. At 50 it is the threshold
"""

from collections.abc import Sequence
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
from nncusum_stream.detection.fitting.window import RollingWindow
from nncusum_stream.detection.lifecycle.score import DEFAULT_ALARM_AT, odds_of
from nncusum_stream.detection.lifecycle.state_machine import Lifecycle
from nncusum_stream.detection.lifecycle.tolerance import ToleranceState
from nncusum_stream.detection.memory.memories import Memories
from nncusum_stream.detection.methods.ensemble import EnsembleState
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.sampling import derive_seed
from nncusum_stream.detection.preprocess.columns import ColumnsState
from nncusum_stream.detection.rules.masking import MaskState
from nncusum_stream.detection.rules.rule_set import RuleSet, rules_from_text
from nncusum_stream.serde.codec import loading, unpack
from nncusum_stream.serde.envelope import UnreadableError
from nncusum_stream.serde.migration import MigrationContext
from nncusum_stream.serde.trees import Tree, from_tree, from_tree_like, supplied, to_tree


@dataclass
class DetectorState:
    """A DetectorState holds everything that changes as a detector reads its stream."""

    seed: int
    alarm_at: float
    rules: str  # as `rules_to_text` gives them
    columns: ColumnsState
    baseline: BaselineState
    masks: MaskState
    previous_row: Array  # for prewhitening
    scorers: list[EnsembleState]
    tolerance: ToleranceState | None
    history: RecentRows
    adaptation: Adaptation | None
    ratio: float  # the last row's highest statistic, on a scale where each threshold is 1
    follows_maintenance: bool  # whether the last row was in a maintenance window
    # These change shape as the stream goes on, so they are stored apart.
    lifecycle: Lifecycle = supplied()  # the statistics, and whether a change is open
    unaffected: UnaffectedMonitor | None = supplied()  # watches what that change has not touched
    memories: Memories = supplied()  # models of earlier changes
    window: RollingWindow | None = supplied()  # the latest rows, if the reference rolls
    model: Model = supplied()  # the profile's, or one that the detector has adapted to since

    @classmethod
    def start(
        cls,
        model: Model,
        seed: int,
        count: int = 0,
        alarm_at: float = DEFAULT_ALARM_AT,
        changed: bool | Sequence[str] = False,
        rules: str = "",
    ) -> Self:
        """Return the state of a stream that has had `count` rows.

        `changed` is true if a change is open, or else is the names of that change's features.
        """
        lifecycle = Lifecycle.start(model.bank.specs)
        if changed:
            columns = {name: column for column, name in enumerate(model.watched_names)}
            names = changed if isinstance(changed, Sequence) else ()
            lifecycle.inherit(count - 1, [columns.get(name, -1) for name in names])  # -1: unwatched
        return cls(
            seed=seed,
            alarm_at=alarm_at,
            rules=rules,
            columns=model.columns.start(),
            baseline=model.baseline.start(),
            masks=MaskState.start(model.width, bool(changed)),
            previous_row=np.zeros_like(model.prewhitening),
            scorers=model.bank.start(count, seed),
            tolerance=model.tolerance.start() if model.tolerance else None,
            history=RecentRows.start(model.width, model.baseline.context_count, count),
            adaptation=Adaptation.start(model),
            ratio=0.0,
            follows_maintenance=False,
            lifecycle=lifecycle,
            unaffected=None,
            memories=Memories(),
            window=None,
            model=model,
        )

    @cached_property
    def rule_set(self) -> RuleSet | None:
        return RuleSet(rules_from_text(self.rules), self.model) if self.rules else None

    @property
    def lowest_alarm_at(self) -> float:
        return self.rule_set.lowest_alarm_at(self.alarm_at) if self.rule_set else self.alarm_at

    @cached_property
    def limits(self) -> Array:
        """Each statistic's threshold at its `alarm_at`."""
        if self.rule_set:
            return self.rule_set.limits(self.alarm_at)
        return self.model.bank.specs.limits(odds_of(self.alarm_at))

    @property
    def count(self) -> int:
        return self.history.count

    @property
    def since_alarm(self) -> int:
        """The number of rows read after that of the latest alarm."""
        return self.count - 1 - self.lifecycle.last_alarm

    @property
    def statistic(self) -> float:
        """The ratio as users see it: on the scale of the first statistic's threshold."""
        return self.ratio * self.model.threshold

    def for_model(self, model: Model, count: int) -> "DetectorState":
        """Return a new state from row `count` on, with the same settings, ratio and memories."""
        state = self.start(model, self.seed, count, self.alarm_at, rules=self.rules)
        state.ratio = self.ratio
        state.memories = self.memories.transferred_to(model.feature_spaces, model.parameters.arl)
        return state

    def learn_change(self) -> None:
        """Turn the training set of the open change, if there is one, into a memory."""
        spaces, arl = self.model.feature_spaces, self.model.parameters.arl
        self.memories.learn(spaces, self.lifecycle.last_shown, arl, self.seed)

    def end_change(self) -> None:
        self.learn_change()
        self.lifecycle.end(self.model.bank.specs, self.count - 1)
        self.memories.current_index = None
        self.unaffected = None

    def tune(self, alarm_at: float, rules: str) -> None:
        self.alarm_at = alarm_at
        self.rules = rules
        for cached in "limits", "rule_set":
            vars(self).pop(cached, None)

    def to_tree(self, origin: Model) -> Tree:
        """Return the stored form. `origin` is the profile's model, which is only referred to."""
        return {
            "profile": origin.digest,
            "adapted": None if self.model is origin else self.model.to_tree(),
            "lifecycle": to_tree(self.lifecycle),
            "remainder": to_tree(self.unaffected),  # its stored name
            "memories": to_tree(self.memories),
            "window": to_tree(self.window),
            "state": to_tree(self),
        }

    @classmethod
    def from_bytes(cls, origin: Model, data: bytes) -> "DetectorState":
        fit_series = partial(series_from_residuals, origin.parameters.network)
        new_tree = partial(_new_tree, origin)
        context = MigrationContext(fit_series, derive_seed, origin.to_tree, new_tree)
        tree = unpack("detector", data, context)
        with loading("detector"):
            if tree["profile"] != origin.digest:
                raise UnreadableError("this detector was saved from another profile")
            model = _model_in_use(origin, tree["adapted"])
            fresh = cls.start(model, seed=0)
            state: DetectorState = from_tree_like(fresh, tree["state"])
            state.lifecycle = from_tree(Lifecycle, tree["lifecycle"])
            # This raises if the arrays do not fit the model.
            from_tree_like(fresh.lifecycle.episodes, to_tree(state.lifecycle.episodes))
            state.memories = from_tree(Memories, tree["memories"])
            state.memories.check(model.feature_spaces)
            if origin.window:
                state.window = from_tree_like(origin.window, tree["window"])
            if tree["remainder"]:
                none_left_out = np.zeros(model.width, bool)
                unaffected = UnaffectedMonitor.start(model.ensembles[0], none_left_out, 0, 0)
                state.unaffected = from_tree_like(unaffected, tree["remainder"])
        return state


def _model_in_use(origin: Model, adapted: Tree | None) -> Model:
    return Model.from_tree(adapted, origin.parameters.network) if adapted else origin


def _new_tree(origin: Model, adapted: Tree | None, seed: int, count: int, changed: bool) -> Tree:
    """Return a new detector's stored form, for migrating an old one."""
    model = _model_in_use(origin, adapted)
    return DetectorState.start(model, seed, count, changed=changed).to_tree(origin)
