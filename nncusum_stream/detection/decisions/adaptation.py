"""This module implements `adapt`, which takes the rows that follow an alarm as the new normal."""

from collections.abc import Iterator, Sequence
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
_MIN_SHIFT = 1.5  # standard deviations. A smaller one may be the feature's own slow drift
_MIN_GAIN, _MAX_GAIN = 0.01, 100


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


def refitted(model: Model, segments: Sequence[Table]) -> Model | None:
    """Calibrate on these rows with the model's parameters. Return None if no feature is usable."""
    try:
        return fit_model(
            RawReference.of(segments, model.names), replace(model.parameters, rolling="")
        )
    except ValueError:
        return None


def adjusted_models(model: Model, views: Array) -> Iterator[Model]:
    """Yield the model with each moved feature shifted, and then with each multiplied instead.

    Growing traffic is an example of the second. `views` are the `Trace.views` of the rows to fit:
    (rows, 3, features), with the value, expected value and expected spread on the middle axis.
    """
    columns = model.columns
    values, expected, spread = views[:, :, columns.source].transpose(1, 0, 2)
    expected = np.where(np.isnan(values), np.nan, expected)
    shift = means(values - expected)
    has_moved = np.abs(shift) > _MIN_SHIFT * means(spread)
    yield replace(model, columns=replace(columns, level=columns.level + shift * has_moved))
    with np.errstate(all="ignore"):
        gain = np.where(has_moved, means(values) / means(expected), 1)
    if np.all((gain > _MIN_GAIN) & (gain < _MAX_GAIN)):
        multiplied = replace(columns, level=columns.level * gain, scale=columns.scale * gain)
        yield replace(model, columns=multiplied)
