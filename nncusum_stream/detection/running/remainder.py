"""During a change on independent rows, watching the features that it has not touched.

The method's CUSUMs are crossing all the time then, so they cannot tell of anything new. A second
copy of its scorers reads the rows with the blamed features left out and filled in from the others.
To that copy the stream is normal, so it sees a new change as quickly as a calm detector would.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nncusum_stream.detection.alarms.cusum import Crossing, Cusums, Rules
from nncusum_stream.detection.alarms.episode import began_after
from nncusum_stream.detection.expectation.due import Block
from nncusum_stream.detection.methods.ensemble import Ensemble, EnsembleState
from nncusum_stream.detection.numerics.arrays import Array

_MOST_ATTEMPTS = 8
"""By judgement: if it still crosses at once after leaving out more so many times, the change is in
everything, and there is no remainder."""


@dataclass
class Remainder:
    left_out: Array  # flags for the watched columns
    attempts: int  # in a row, that did not make the stream look normal
    slowest: int  # the most rows that one of those took to cross
    scorers: EnsembleState
    cusums: Cusums

    @classmethod
    def start(cls, ensemble: Ensemble, left_out: Array, index: int, seed: int) -> Self | None:
        if left_out[ensemble.columns].all():
            return None
        cusums = Cusums.start(len(ensemble.thresholds))
        return cls(left_out, 0, 0, ensemble.start(index, seed), cusums)

    def is_news(self, index: int, length: int) -> bool:
        """Whether a crossing, of a change `length` rows old, follows a quiet too long for luck."""
        return began_after(self.scorers.started, index, max(length, self.slowest))

    def again(self, ensemble: Ensemble, more: Array, index: int, seed: int) -> Self | None:
        """After a crossing just before row `index` that was no news, with `more` left out."""
        fresh = self.start(ensemble, self.left_out | more, index, seed)
        if fresh is None or self.attempts + 1 >= _MOST_ATTEMPTS:
            return None
        slowest = max(self.slowest, index - self.scorers.started)
        return replace(fresh, attempts=self.attempts + 1, slowest=slowest)

    def first_crossing(self, ensemble: Ensemble, block: Block, index: int) -> Crossing | None:
        """Read a block whose first row has this `index`. After a crossing it must start anew."""
        early = max(self.scorers.started - index, 0)
        if early >= len(block.rows):
            return None
        block = block.part(slice(early, None))
        scores = ensemble.score(self.scorers, self.without_left_out(block), index + early)
        count = len(ensemble.thresholds)
        rules = Rules(ensemble.thresholds, ensemble.cumulative, np.array([0, count]))
        increments, always = np.concatenate(scores.increments, 1), np.ones(len(block.rows), bool)
        _, crossings = self.cusums.accumulate(increments, rules, always, stop_at_crossing=True)
        return crossings[0]._replace(row=early + crossings[0].row) if crossings else None

    def without_left_out(self, block: Block) -> Block:
        return block._replace(rows=np.where(self.left_out, np.float32(np.nan), block.rows))
