"""The inputs of the column checks: every watched column, as it is."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.numerics.arrays import Array

_RARER = 20  # by judgement: than the false alarms asked for, each check fires by chance


class CheckReference(NamedTuple):
    rows: Array  # (rows, watched columns)
    varying: int  # the columns after these are constant
    codes: Array  # the columns that hold a closed set of values
    arl: float

    @property
    def log_odds(self) -> float:
        """Against one column's check firing by chance, in any one row."""
        return float(np.log(_RARER * self.arl * self.rows.shape[1]))


@dataclass(frozen=True)
class Standardised:
    def start(self) -> None:
        return None

    def prepare(self, state: None, block: Block, position: int, seed: int) -> Array:
        return block.standardised
