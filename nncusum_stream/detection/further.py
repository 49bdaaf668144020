"""Noticing a further change while the stream is still away from normal."""

import numpy as np
from scipy.special import stdtrit

from nncusum_stream.detection.arrays import Array

_WINDOWS = (15, 30, 60, 120, 240)
_SHORTEST_BASE = 70


def further_change(
    rows: Array, roughness: Array, correlation_time: Array, arl: float
) -> tuple[int, Array] | None:
    """The length of the new change and each feature's evidence, or None.

    `rows` are the normal scores since the last alarm. Their newest are tested against the rest,
    in level and in roughness. A feature counts only if it is now three times as far from the
    reference as before, or on the other side, which a steady ramp or a recovery never is.
    """
    width = rows.shape[1]
    rows = np.nan_to_num(np.clip(rows, -50, 50)).astype(np.float64)
    values = np.hstack([rows[1:], np.sqrt(np.abs(np.diff(rows, axis=0))) - roughness])
    least_variance = np.r_[np.ones(width), 0.2 * roughness**2 + 0.05]
    least_time = np.r_[correlation_time, np.sqrt(correlation_time) + 0.5]
    best = None
    for window in _WINDOWS:
        base, recent = values[:-window], values[-window:]
        if len(base) < max(window, _SHORTEST_BASE):
            break
        before, now = base.mean(0), recent.mean(0)
        moved = np.where(before * now > 0, np.abs(now - before), np.abs(now))
        moved *= (before * now <= 0) | (np.abs(now) > 3 * np.abs(before))
        suspects = np.flatnonzero(moved**2 * window > 25 * least_variance)
        if not len(suspects):
            continue
        base = base[:, suspects] - before[suspects]
        variance = base.var(0) + 1e-12
        lag = np.clip((base[1:] * base[:-1]).mean(0) / variance, 0, 0.99)
        time = np.maximum((1 + lag) / (1 - lag), least_time[suspects])
        variance = np.maximum(variance, least_variance[suspects])
        error = np.sqrt(variance * (np.minimum(time / window, 1) + time / len(base)))
        limit = -stdtrit(np.maximum(len(base) / time, 4), 0.5 / (arl * width))
        # The median keeps a few stray values from passing for a change.
        middle = np.abs(np.median(recent[:, suspects], 0) - before[suspects])
        heights = np.minimum(moved[suspects], 2 * middle) / (error * limit)
        if heights.max() > 1 and (best is None or heights.max() ** 2 > best[1].max()):
            evidence = np.zeros(2 * width)
            evidence[suspects] = heights**2 * (heights > 0.8)
            best = window, evidence.reshape(2, width).max(0)
    return best
