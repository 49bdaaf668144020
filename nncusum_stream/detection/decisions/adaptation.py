"""This module keeps the rows that follow an alarm, which `adapt` takes as the new normal."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nncusum_stream.detection.fitting.model import Model
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.tabular.table import Table


@dataclass
class Adaptation:
    """An Adaptation collects the raw rows since the latest alarm, in arrays of a fixed size."""

    rows: Array  # (adapt, features)
    times: Array

    @classmethod
    def start(cls, model: Model) -> Self | None:
        length = model.parameters.adapt
        if not length:
            return None
        return cls(np.zeros((length, len(model.names))), np.full(length, np.nan))

    def collect(self, raw: Table, since_alarm: int) -> None:
        """Store the `raw` rows, of which the last came `since_alarm` rows after the alarm."""
        if count := min(since_alarm, len(raw.values)):
            places = slice(since_alarm - count, since_alarm)
            self.rows[places] = raw.values[-count:]
            self.times[places] = np.nan if raw.times is None else raw.times[-count:]
