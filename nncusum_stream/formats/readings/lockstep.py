"""The usual case of readings, made quick: every series comes once a round, with the same time.

The `Assembler` gives the same rows by itself, at ten times the cost, by forecasting each series.
"""

from collections.abc import Collection, Sequence
from typing import Self

import msgspec

from nncusum_stream.tabular.cells import Cell
from nncusum_stream.tabular.labels import TIME

_JITTER = 0.1  # of the period. By judgement: well within what the forecasts take for one round


class Lockstep(msgspec.Struct, array_like=True):
    values: dict[str, Cell]  # of the open round, for every series in the order of their names
    awaited: set[str]
    last: float  # the time of the last whole round
    steps: list[float]  # between the last few
    time: float = 0.0  # of the open round, if it has begun
    rounds: int = 0

    @classmethod
    def after(cls, names: Sequence[str], last: float, steps: list[float]) -> Self:
        return cls(dict.fromkeys(sorted(names)), set(names), last, steps)

    def take(self, names: Sequence[str], values: Collection[Cell], time: float) -> bool:
        """One record's readings. False, with nothing done, if they are out of step."""
        given = set(names)
        if len(self.awaited) == len(self.values):
            period = min(self.steps)
            is_on_time = abs(time - self.last - period) <= _JITTER * period
        else:
            is_on_time = time == self.time
        if not (is_on_time and len(given) == len(names) and given <= self.awaited):
            return False
        self.time = time
        self.awaited -= given
        self.values.update(zip(names, values, strict=True))
        return True

    def rows(self) -> list[dict[str, Cell]]:
        """The round, if that is whole."""
        if self.awaited:
            return []
        self.steps = [*self.steps[1:], self.time - self.last]
        self.last, self.awaited = self.time, set(self.values)
        self.rounds += 1
        return [{TIME: self.time, **self.values}]
