"""`adapt`: taking the rows that follow an alarm as the new normal."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nncusum_stream.detection.fitting.fit import fit_model
from nncusum_stream.detection.fitting.model import Model
from nncusum_stream.detection.fitting.reference import RawReference
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.robust import means
from nncusum_stream.tabular.table import Table

# Both by judgement.
_MOVED = 1.5  # standard deviations. A smaller shift may be the feature's own wandering
_GAINS = 0.01, 100  # the least and the most


@dataclass
class Adaptation:
    rows: Array  # raw, since the latest alarm
    times: Array

    @classmethod
    def start(cls, model: Model) -> Self | None:
        length = model.parameters.adapt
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
            return fit_model(
                RawReference.of([Table(self.rows, self.times)], model.names), model.parameters
            )
        except ValueError:
            return None


def moved_models(model: Model, views: Array) -> Iterator[Model]:
    """With each moved feature shifted, and then with each multiplied, as traffic is that grows.

    `views` are those of the rows that they are to fit, as `Describer.views` gives them.
    """
    columns = model.columns
    values, due, spread = views[:, :, columns.source].transpose(1, 0, 2)
    due = np.where(np.isnan(values), np.nan, due)
    shift = means(values - due)
    has_moved = np.abs(shift) > _MOVED * means(spread)
    yield _with_columns(model, columns.level + shift * has_moved, columns.scale)
    with np.errstate(all="ignore"):
        gain = np.where(has_moved, means(values) / means(due), 1)
    if np.all((gain > _GAINS[0]) & (gain < _GAINS[1])):
        yield _with_columns(model, columns.level * gain, columns.scale * gain)


def _with_columns(model: Model, level: Array, scale: Array) -> Model:
    columns = replace(model.columns, level=level, scale=scale)
    return replace(model, columns=columns)
