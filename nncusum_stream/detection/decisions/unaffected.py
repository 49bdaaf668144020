"""During a change on independent rows, watching the features that it has not touched.

The method's CUSUMs are crossing all the time then, so they cannot tell of anything new. A second
copy of its scorers reads the rows with the blamed features left out and filled in from the others.
To that copy the stream is normal, so it sees a new change as quickly as a calm detector would.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.methods.ensemble import Ensemble, EnsembleState
from nncusum_stream.detection.numerics.arrays import Array

_MOST_ATTEMPTS = 8
"""By judgement: if it still crosses at once after leaving out more so many times, the change is in
everything, and there is no remainder."""


@dataclass
class UnaffectedMonitor:
    left_out: Array  # flags for the watched columns
    attempts: int  # in a row, that did not make the stream look normal
    slowest: int  # the most rows that one of those took to cross
    scorers: EnsembleState

    @classmethod
    def start(cls, ensemble: Ensemble, left_out: Array, index: int, seed: int) -> Self | None:
        if left_out[ensemble.columns].all():
            return None
        return cls(left_out, 0, 0, ensemble.start(index, seed))

    def again(self, ensemble: Ensemble, more: Array, index: int, seed: int) -> Self | None:
        """After a crossing just before row `index` that came too soon, with `more` left out."""
        fresh = self.start(ensemble, self.left_out | more, index, seed)
        if fresh is None or self.attempts + 1 >= _MOST_ATTEMPTS:
            return None
        slowest = max(self.slowest, index - self.scorers.started)
        return replace(fresh, attempts=self.attempts + 1, slowest=slowest)

    def score(self, ensemble: Ensemble, block: Block, index: int) -> Array:
        """Increments (rows, statistics), for a block whose first row has this `index`."""
        return np.concatenate(ensemble.score(self.scorers, self.without_left_out(block), index), 1)

    def without_left_out(self, block: Block) -> Block:
        return block._replace(rows=np.where(self.left_out, np.float32(np.nan), block.rows))
