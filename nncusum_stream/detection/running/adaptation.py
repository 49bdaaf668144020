"""`adapt`: taking the rows that follow an alarm as the new normal."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nncusum_stream.detection.fitting import fit_model
from nncusum_stream.detection.model import Model
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.preprocessing.tables import Table
from nncusum_stream.detection.reference import Raw


@dataclass
class Adaptation:
    rows: Array  # raw, since the latest alarm
    times: Array

    @classmethod
    def start(cls, model: Model) -> Self | None:
        length = model.recipe.adapt
        return (
            cls(np.zeros((length, len(model.names))), np.full(length, np.nan)) if length else None
        )

    def rows_wanted(self, since_alarm: int) -> int:
        return len(self.rows) - since_alarm

    def collect(self, raw: Table, since_alarm: int) -> None:
        """The last of the `raw` rows came `since_alarm` rows after the alarm."""
        if new := min(since_alarm, len(raw.values)):
            places = slice(since_alarm - new, since_alarm)
            self.rows[places] = raw.values[-new:]
            self.times[places] = np.nan if raw.times is None else raw.times[-new:]

    def refit(self, model: Model) -> Model | None:
        """The same recipe on the collected rows. None if they have no usable feature."""
        try:
            return fit_model(Raw.of([Table(self.rows, self.times)], model.names), model.recipe)
        except ValueError:
            return None
