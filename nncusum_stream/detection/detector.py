"""One stream's detector: rows in, events out."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from nncusum_stream.detection import cusum, gate, sentinels
from nncusum_stream.detection.arrays import Array, State, checked_seed, derive_seed
from nncusum_stream.detection.causes import first_cause, further_cause
from nncusum_stream.detection.codec import DamagedError, pack, unpack
from nncusum_stream.detection.columns import standardise
from nncusum_stream.detection.episode import SETTLING, SHORTEST_PATIENCE, Episode
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.explanation import describe
from nncusum_stream.detection.rows import as_table

if TYPE_CHECKING:
    from nncusum_stream.detection.profile import Parts

_BLOCK = 250
"""Rows scored in one go."""

_PIECE = SHORTEST_PATIENCE
"""Rows judged in one go during a change, so that a recovery always falls on a piece's last row."""


class Detector:
    """Made by `Profile.detector` or `Profile.restore`. Use it from one thread at a time.

    Its events depend only on the profile, the seed and the rows.
    """

    def __init__(self, parts: "Parts", seed: int) -> None:
        self._origin, self._seed = parts, checked_seed(seed)
        self._count, self._height = 0, 0.0
        self._episode: Episode | None = None
        self._adopt(parts)

    @property
    def count(self) -> int:
        """How many rows it has read."""
        return self._count

    @property
    def changed(self) -> bool:
        """Whether a change has been raised and has not ended."""
        return self._episode is not None

    @property
    def statistic(self) -> float:
        return self._height * self.threshold

    @property
    def threshold(self) -> float:
        return self._parts.threshold

    def update(self, rows: Any) -> list[Event]:
        """Read one row or many, and return the events they raise.

        Rows are arrays, data frames or mappings of names to values; NaN or None is missing.
        If any is malformed, `ValueError` is raised and none has been read.
        """
        return self._trace(rows)[0]

    def to_bytes(self) -> bytes:
        """The whole state, for `Profile.restore`."""
        return pack(
            "detector",
            {
                "profile": self._origin.digest,
                "adapted": None if self._parts is self._origin else self._parts.tree,
                "seed": self._seed,
                "count": self._count,
                "height": self._height,
                "adopted": self._adopted,
                "restarted": self._restarted,
                "episode": self._episode and asdict(self._episode),
                "state": self._state,
            },
        )

    # From here to `_trace` is for the worker and `detect`, and is not public.

    @property
    def _size(self) -> int:
        return sum(array.nbytes for arrays in self._state.values() for array in arrays.values())

    @classmethod
    def _restore(cls, parts: "Parts", data: bytes) -> "Detector":
        tree = unpack("detector", data)
        if tree["profile"] != parts.digest:
            raise DamagedError("this detector was saved from another profile")
        self = cls(parts, tree["seed"])
        if tree["adapted"]:
            self._adopt(parts.reloaded(tree["adapted"]))
        self._count = tree["restarted"]
        self._restart()
        # Kernels do not check bounds, so every array must be exactly as this profile makes it.
        if _outline(tree["state"]) != _outline(self._state):
            raise DamagedError("the stored detector does not fit its profile")
        self._state, self._adopted = tree["state"], tree["adopted"]
        self._count, self._height = tree["count"], tree["height"]
        self._episode = tree["episode"] and Episode(**tree["episode"])
        return self

    def _resume(self, count: int, changed: bool) -> None:
        """Take over a stream that another detector has read `count` rows of."""
        self._count = count
        self._adopt(self._parts)
        if changed:
            self._episode = Episode.begin(count - 1, SETTLING // 2)

    def _trace(self, rows: Any) -> tuple[list[Event], Array]:
        """The events, and each row's statistic as a fraction of the threshold."""
        table = as_table(rows, self._parts.names, self._count)
        events: list[Event] = []
        heights, done = np.empty(len(table)), 0
        while done < len(table):
            done += self._read(table[done : done + _BLOCK], heights[done:], events)
        return events, heights

    def _adopt(self, parts: "Parts") -> None:
        """Judge the rows from here on by this profile."""
        self._parts, self._adopted, self._episode = parts, self._count, None
        width, model = len(parts.columns.source), parts.model
        self._thresholds = np.r_[model.thresholds if model else [], 1.0]
        self._carry = np.r_[model.carry if model else [], 0].astype(np.int64)
        self._state: dict[str, State] = {
            "rows": {
                "previous": np.full(width, np.nan),
                "recent": np.zeros(((512 if width <= 200 else 256) + _PIECE, width), np.float32),
                "new_normal": np.zeros((parts.recipe.adapt, len(parts.names))),
            },
            "sentinels": sentinels.start(parts.sentinels),
            "gate": gate.start(parts.gate) if parts.gate else {},
        }
        self._restart()

    def _restart(self) -> None:
        """Forget what was learned, which after a change would only mislead."""
        model = self._parts.model
        self._restarted, self._draws = self._count, derive_seed(self._seed, self._count)
        self._state["model"] = model.start() if model else {}
        self._state["cusum"] = cusum.start(len(self._thresholds))

    def _read(self, rows: Array, heights: Array, events: list[Event]) -> int:
        """Read all the rows, or those up to an adaptation. Returns how many."""
        parts, state = self._parts, self._state
        standard = standardise(parts.columns, state["rows"]["previous"], rows)
        increments = np.empty((len(rows), len(self._thresholds)))
        increments[:, -1] = sentinels.watch(parts.sentinels, state["sentinels"]["counts"], standard)
        allowed, admitted = np.ones(len(rows), bool), np.ones((len(rows), 1), bool)
        if parts.gate:
            admitted = gate.admit(
                parts.gate, state["gate"]["sums"], state["gate"]["means"], standard
            )
            allowed = admitted.any(1) | (increments[:, -1] > 0)
        done, scored_since = 0, -1
        while done < len(rows) and parts is self._parts:
            if parts.model and scored_since != self._restarted:
                varying = np.ascontiguousarray(standard[done:, : parts.columns.varying])
                position, scored_since = self._count - self._restarted, self._restarted
                increments[done:, :-1] = parts.model.score(
                    state["model"], varying, position, self._draws
                )
            piece = slice(done, done + self._room())
            reached, climbs = cusum.accumulate(
                state["cusum"]["sums"],
                state["cusum"]["lengths"],
                increments[piece],
                self._thresholds,
                self._carry,
                allowed[piece],
                self._episode is None,
            )
            piece = slice(done, done := done + len(reached))
            heights[piece] = reached
            self._remember(standard[piece])
            self._judge(reached, climbs, admitted[piece], events)
            if self._episode:
                self._follow(self._episode, rows[piece], admitted[done - 1], events)
        return done

    def _room(self) -> int:
        """How many rows may be judged before something other than a crossing can fall due."""
        if (episode := self._episode) is None:
            return _BLOCK
        since = self._count - 1 - episode.alarmed
        room = min(episode.deadline + 1 - self._count, _PIECE - since % _PIECE)
        return min(room, adapt - since) if (adapt := self._parts.recipe.adapt) else room

    def _remember(self, standard: Array) -> None:
        recent = self._state["rows"]["recent"]
        at = self._count % len(recent)
        fitting = min(len(standard), len(recent) - at)
        recent[at : at + fitting] = standard[:fitting]
        recent[: len(standard) - fitting] = standard[fitting:]
        self._count += len(standard)

    def _recent(self, index: int) -> Array:
        """The standardised rows that are kept, oldest first, ending with row `index`."""
        recent = self._state["rows"]["recent"]
        oldest = max(index + 1 - (len(recent) - _PIECE), self._adopted)
        return recent[np.arange(oldest, index + 1) % len(recent)]

    def _judge(self, heights: Array, climbs: Array, admitted: Array, events: list[Event]) -> None:
        """Each crossing among the rows just read is an alarm, or confirms the last one."""
        parts, self._height = self._parts, float(heights[-1])
        for i in climbs.nonzero()[0]:
            index, climb = self._count - len(climbs) + int(i), int(climbs[i])
            if self._episode is None or self._episode.confirm(index):
                # In a cyclic series a change may show for only part of each cycle.
                cyclic = parts.tree["dependent"] and self._restarted > self._adopted
                self._episode = Episode.begin(index, climb, cyclic * (index - self._restarted))
                recent = self._recent(index)
                cause = first_cause(parts, recent, climb, admitted[i])
                events.append(self._change(index, heights[i], recent, *cause))

    def _follow(self, episode: Episode, rows: Array, admitted: Array, events: list[Event]) -> None:
        """At the end of a piece read during a change: recover, adapt, or alarm again."""
        parts, index = self._parts, self._count - 1
        since = index - episode.alarmed
        if index >= episode.deadline:
            onset = episode.confirmed + 1
            events.append(Event("recovery", index, onset, self.statistic, self.threshold, ()))
            self._episode = None
            self._restart()
        elif parts.recipe.adapt:
            new_normal, new = self._state["rows"]["new_normal"], min(since, len(rows))
            new_normal[since - new : since] = rows[len(rows) - new :]
            if since == len(new_normal):
                try:
                    self._adopt(parts.refitted(new_normal))
                except ValueError:  # no usable feature in these rows: collect the next ones
                    episode.alarmed = index
        elif since >= SETTLING and since % _PIECE == 0:
            recent = self._recent(index)[-since:]
            if cause := further_cause(parts, recent, _PIECE, admitted):
                episode.alarmed = index
                events.append(self._change(index, max(self._height, 1.0), recent, *cause))

    def _change(
        self, index: int, height: float, recent: Array, length: int, evidence: Array
    ) -> Event:
        features = describe(self._parts.columns, self._parts.names, recent[-length:], evidence)
        statistic = float(height) * self.threshold
        return Event("change", index, index + 1 - length, statistic, self.threshold, features)


def _outline(state: dict[str, State]) -> dict[tuple[str, str], object]:
    return {
        (group, name): (array.shape, array.dtype)
        for group, arrays in state.items()
        for name, array in arrays.items()
    }
