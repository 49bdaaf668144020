"""`adapt`: taking the rows that follow an alarm as the new normal."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nncusum_stream.detection.fitting import fit_model
from nncusum_stream.detection.model import Model
from nncusum_stream.detection.numerics.arrays import Array


@dataclass
class Adaptation:
    rows: Array  # raw, since the latest alarm

    @classmethod
    def start(cls, model: Model) -> Self | None:
        length = model.recipe.adapt
        return cls(np.zeros((length, len(model.names)))) if length else None

    def rows_wanted(self, since_alarm: int) -> int:
        return len(self.rows) - since_alarm

    def collect(self, raw: Array, since_alarm: int) -> None:
        """The last of the `raw` rows came `since_alarm` rows after the alarm."""
        new = min(since_alarm, len(raw))
        self.rows[since_alarm - new : since_alarm] = raw[len(raw) - new :]

    def refit(self, model: Model) -> Model | None:
        """The same recipe on the collected rows. None if they have no usable feature."""
        try:
            return fit_model([self.rows], model.names, model.recipe)
        except ValueError:
            return None
