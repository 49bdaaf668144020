"""How the responsible features moved, in their own units."""

from collections.abc import Sequence

import numpy as np

from nncusum_stream.detection.alarms.onset import Cause, shrunk_variance
from nncusum_stream.detection.events import Feature, Movement
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.preprocessing.columns import Columns

_SHOWN_FEATURES = 10  # the most that docs/alarm.schema.json allows

# All by judgement.
_LEAST_SHARE = 1 / 20  # of the first feature's
_MISSING_ROWS = 30
_STUCK_ROWS = 8
_NOTICEABLE = 4  # twice a log-likelihood ratio: two standard errors
_PLAIN_SHIFT = 1.5  # in recent standard deviations
_LEAST_SPREAD = 0.6


def describe(
    columns: Columns, names: Sequence[str], recent: Array, cause: Cause
) -> tuple[Feature, ...]:
    """The features with the most evidence. `recent` are standardised rows up to the alarm."""
    shares = cause.evidence / max(cause.evidence.sum(), 1e-300)
    first, *others = np.argsort(-shares, kind="stable")[:_SHOWN_FEATURES]
    shown = [first, *(j for j in others if shares[j] > _LEAST_SHARE * shares[first])]
    return tuple(
        _feature(columns, j, names[columns.source[j]], shares[j], recent[-cause.length :, j])
        for j in shown
    )


def _feature(columns: Columns, column: int, name: str, share: float, values: Array) -> Feature:
    level, scale = float(columns.level[column]), float(columns.scale[column])
    constant = column >= columns.varying
    share, spread = round(float(share), 4), 0.0 if constant else scale
    if np.isnan(values[-_MISSING_ROWS:]).all():
        return Feature(name, share, "missing", level, spread, None, None)
    present = values[np.isfinite(values)].astype(np.float64)
    moved = _direction(present) if constant else _movement(present)
    recent_level = level + scale * float(present.mean())
    return Feature(name, share, moved, level, spread, recent_level, scale * float(present.std()))


def _direction(values: Array) -> Movement:
    return "up" if values.mean() > 0 else "down"


def _movement(values: Array) -> Movement:
    count, mean, spread = len(values), values.mean(), values.std()
    if count >= _STUCK_ROWS and np.ptp(values[count // 4 :]) == 0:  # the onset may be a bit early
        return "stuck"
    in_level = count * mean**2 / max(spread**2, 1)
    variance = shrunk_variance(spread**2, count)
    in_spread = count * (variance - 1 - np.log(variance)) / max(spread, 1)
    if max(in_level, in_spread) < _NOTICEABLE:
        return "relation"
    if in_level >= in_spread or abs(mean) > _PLAIN_SHIFT * max(spread, _LEAST_SPREAD):
        return _direction(values)
    return "wider" if spread > 1 else "narrower"
