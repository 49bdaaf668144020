"""How the responsible features moved, in their own units, and how far."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.baseline.expected import Baseline, Block
from nncusum_stream.detection.events import Feature, Movement
from nncusum_stream.detection.explain.onset import Cause, shrunk_variance
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.preprocess.columns import Columns

RANGE_SPREADS = 3  # either way, make the normal range: Shewhart's control limits
_SHOWN_FEATURES = 10  # the most that docs/alarm.schema.json allows

# All by judgement.
_MISSING_ROWS = 30
_STUCK_ROWS = 8
_NOTICEABLE = 4  # twice a log-likelihood ratio: two standard errors
_PLAIN_SHIFT = 1.5  # in recent standard deviations
_LEAST_SPREAD = 0.6
SIZELESS = 5.0  # the severity of a feature that is missing or stuck, or a constant that moved
_SEVERITIES = 0.1, 1e6  # the least and the most


class Description(NamedTuple):
    features: tuple[Feature, ...]
    severity: float


class Describer(NamedTuple):
    columns: Columns
    names: Sequence[str]
    baseline: Baseline

    def describe(self, recent: Block, cause: Cause) -> Description:
        """The features with the most evidence. `recent` are the rows up to the alarm."""
        shares = cause.evidence / max(cause.evidence.sum(), 1e-300)
        first, *others = np.argsort(-shares, kind="stable")[:_SHOWN_FEATURES]
        shown = [first, *(j for j in others if cause.responsible[j])]
        since_onset = recent.part(slice(-cause.length, None))
        ranges = self.baseline.ranges(len(shares), since_onset.contexts)
        features, sizes = zip(
            *(self._feature(j, shares[j], since_onset, ranges) for j in shown), strict=True
        )
        return Description(features, round(float(np.clip(max(sizes), *_SEVERITIES)), 2))

    def views(self, block: Block) -> Array:
        """(rows, 3, features): each value as it is watched, and the level and spread that were due.

        So a counter's is its rise, and a code for no data is NaN, as is all that is not watched.
        """
        views = np.full((len(block.rows), 3, len(self.names)), np.nan)
        columns = self.columns
        level, spread = self.baseline.ranges(len(columns.source), block.contexts)
        views[:, 0, columns.source] = columns.level + columns.scale * block.standardised
        views[:, 1, columns.source] = columns.level + columns.scale * level
        views[:, 2, columns.source] = columns.scale * spread
        return views

    def _feature(
        self, column: int, share: float, rows: Block, ranges: tuple[Array, Array]
    ) -> tuple[Feature, float]:
        columns, values = self.columns, rows.standardised[:, column]
        name, share = self.names[columns.source[column]], round(float(share), 4)
        constant, scale = column >= columns.varying, float(columns.scale[column])
        missing = np.isnan(values[-_MISSING_ROWS:]).all()
        present = np.isfinite(values) | missing
        due, due_spread = (float(each[present, column].mean(dtype=float)) for each in ranges)
        normal = columns.in_units(column, due), 0.0 if constant else scale * float(due_spread)
        if missing:
            return Feature(name, share, "missing", *normal, None, None), SIZELESS

        values = values[present].astype(np.float64)
        residuals = rows.rows[present, column].astype(np.float64)
        moved = _direction(residuals) if constant else _movement(residuals, values)
        size = SIZELESS if constant else _distance(residuals)
        if moved == "stuck":
            size = max(size, SIZELESS)
        # In a cycle the spread is that about what was due, so the cycle itself is not in it.
        spread = scale * float(due_spread * residuals.std()) if np.ptp(values) else 0.0
        level = columns.in_units(column, values.mean())
        return Feature(name, share, moved, *normal, level, spread), size


def _distance(residuals: Array) -> float:
    """The root of twice the Kullback-Leibler divergence from a standard normal.

    For a shift of the mean, that is the shift in standard deviations.
    """
    variance = shrunk_variance(residuals.var(), len(residuals))
    return float(np.sqrt(residuals.mean() ** 2 + variance - 1 - np.log(variance)))


def _direction(values: Array) -> Movement:
    return "up" if values.mean() > 0 else "down"


def _movement(residuals: Array, values: Array) -> Movement:
    count, mean, spread = len(residuals), residuals.mean(), residuals.std()
    if count >= _STUCK_ROWS and np.ptp(values[count // 4 :]) == 0:  # the onset may be a bit early
        return "stuck"
    in_level = count * mean**2 / max(spread**2, 1)
    variance = shrunk_variance(spread**2, count)
    in_spread = count * (variance - 1 - np.log(variance)) / max(spread, 1)
    if max(in_level, in_spread) < _NOTICEABLE:
        return "relation"
    if in_level >= in_spread or abs(mean) > _PLAIN_SHIFT * max(spread, _LEAST_SPREAD):
        return _direction(residuals)
    return "wider" if spread > 1 else "narrower"
