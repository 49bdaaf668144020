"""The latest standardised rows of a stream, kept for explaining an alarm."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nncusum_stream.detection.baseline.expected import Baseline, Block
from nncusum_stream.detection.numerics.arrays import Array

# By judgement: how far back an onset can be found, against the size of a checkpoint.
_ROWS, _ROWS_IF_WIDE, _WIDE = 542, 286, 200


@dataclass
class RecentRows:
    """Row `index` is at `index % len(ring)`."""

    ring: Array
    contexts: Array
    first: int  # the index of the first row that it was given
    count: int  # the index of the next

    @classmethod
    def start(cls, width: int, groups: int, count: int) -> Self:
        length = _ROWS if width <= _WIDE else _ROWS_IF_WIDE
        ring, contexts = np.zeros((length, width), np.float32), np.zeros((length, groups), np.int32)
        return cls(ring, contexts, first=count, count=count)

    def append(self, block: Block, rows: slice) -> None:
        self._write(self.ring, block.standardised[rows])
        if self.contexts.size:
            self._write(self.contexts, block.contexts[rows])
        self.count += rows.stop - rows.start

    def up_to(self, index: int, baseline: Baseline) -> Block:
        """The rows that are kept, oldest first, ending with row `index`."""
        oldest = max(index + 1 - len(self.ring), self.first)
        places = np.arange(oldest, index + 1) % len(self.ring)
        rows, contexts = self.ring[places], self.contexts[places]
        return Block(baseline.residuals(rows, contexts), rows, contexts, np.zeros(len(rows), bool))

    def _write(self, ring: Array, rows: Array) -> None:
        at = self.count % len(ring)
        if at + len(rows) <= len(ring):
            ring[at : at + len(rows)] = rows
            return
        fitting = len(ring) - at
        ring[at:] = rows[:fitting]
        ring[: len(rows) - fitting] = rows[fitting:]
