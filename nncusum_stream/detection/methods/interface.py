"""What a method provides. The detector adds the CUSUM, events and explanations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from nncusum_stream.detection.arrays import Array, State
from nncusum_stream.detection.codec import Tree

Progress = Callable[[float], None]
"""Called now and then with the fraction of the work that is done."""


@dataclass(frozen=True)
class Task:
    """What a method is fitted to."""

    rows: Array  # (rows, features), standardised float32; NaN is missing
    starts: Array  # flags for the rows that begin a stretch
    names: list[str]
    dependent: bool
    arl: float
    seed: int
    progress: Progress
    warn: Callable[[str], None]


class Model(Protocol):
    """A fitted method. It never changes: what a detector learns is in its state."""

    thresholds: Array
    """One per head."""

    carry: Array
    """Per head, 1 if its increments are summed and 0 if each is a statistic by itself."""

    def start(self) -> State:
        """The state of a new detector."""

    def score(self, state: State, rows: Array, position: int, seed: int) -> Array:
        """Increments (rows, heads) for standardised rows, `position` rows after `start`."""


@runtime_checkable
class Locating(Protocol):
    """A model that explains its own alarms. Any other leaves that to `Baseline`."""

    def locate(self, recent: Array, climb: int) -> tuple[int, Array]: ...


class Method(Protocol):
    """A module of this package."""

    Options: Callable[..., Any]
    """A dataclass of the keyword arguments that `calibrate` passes on."""

    def fit(self, task: Task, options: Any) -> Tree:
        """All that `load` needs."""

    def load(self, fitted: Tree, options: Any) -> Model: ...
