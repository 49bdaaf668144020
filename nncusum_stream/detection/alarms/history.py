"""The latest standardised rows of a stream, kept for explaining an alarm."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nncusum_stream.detection.alarms.episode import SHORTEST_PATIENCE
from nncusum_stream.detection.numerics.arrays import Array

# By judgement: how far back an onset can be found, against the size of a checkpoint.
_ROWS, _ROWS_IF_WIDE, _WIDE = 512, 256, 200

_SPARE_ROWS = SHORTEST_PATIENCE
"""Derived: a crossing during a change is explained at most this many rows after it."""


@dataclass
class History:
    ring: Array  # row `index` is at `index % len(ring)`
    first: int  # the index of the first row that it was given
    count: int  # the index of the next

    @classmethod
    def start(cls, width: int, count: int) -> Self:
        length = (_ROWS if width <= _WIDE else _ROWS_IF_WIDE) + _SPARE_ROWS
        return cls(np.zeros((length, width), np.float32), first=count, count=count)

    def append(self, rows: Array) -> None:
        at = self.count % len(self.ring)
        fitting = min(len(rows), len(self.ring) - at)
        self.ring[at : at + fitting] = rows[:fitting]
        self.ring[: len(rows) - fitting] = rows[fitting:]
        self.count += len(rows)

    def up_to(self, index: int) -> Array:
        """The rows that are kept, oldest first, ending with row `index`."""
        oldest = max(index + 1 - (len(self.ring) - _SPARE_ROWS), self.first)
        return self.ring[np.arange(oldest, index + 1) % len(self.ring)]
