"""Noticing a further change while the stream is still away from normal.

The CUSUMs are crossing all the time then, so they cannot. This is a two-sample t-test of the
newest rows against the others since the last alarm, on each feature's level and roughness.
"""

import numpy as np
from scipy.special import stdtrit

from nncusum_stream.detection.explain.attribution import Attribution
from nncusum_stream.detection.explain.onset import Cause
from nncusum_stream.detection.numerics.arrays import Array

NAME = "further-change"

# All by judgement, and held to one alarm for a ramp and two for two steps by
# `tests/detection/test_default_method.py`.
_WINDOWS = (15, 30, 60, 120, 240)
_SHORTEST_BASE = 70
_LARGEST_SCORE = 50
_FARTHER = 3  # times as far from the reference as before, which a steady ramp never is
_WORTH_TESTING = 5  # standard errors, if the rows were independent
_ROUGHNESS_VARIANCE = 0.2, 0.05  # its least: this part of its square, and this much
_LARGEST_CORRELATION = 0.99
_FEWEST_DEGREES = 4
_NEARLY_SIGNIFICANT = 0.8  # of the limit; such a feature is named too


def further_change(reference: Attribution, since_alarm: Array, arl: float) -> Cause | None:
    """The new change that ends the standardised rows `since_alarm`, if there is one."""
    scores = np.clip(reference.normal_scores(since_alarm), -_LARGEST_SCORE, _LARGEST_SCORE)
    scores = np.nan_to_num(scores).astype(np.float64)
    width = scores.shape[1]
    rougher = np.sqrt(np.abs(np.diff(scores, axis=0))) - reference.roughness
    values = np.hstack([scores[1:], rougher])
    part, floor = _ROUGHNESS_VARIANCE
    least_variance = np.r_[np.ones(width), part * reference.roughness**2 + floor]
    # Two neighbouring steps share a value, and steps forget much sooner than levels do.
    least_time = np.r_[reference.correlation_time, np.sqrt(reference.correlation_time) + 0.5]

    best = None
    for window in _WINDOWS:
        base, newest = values[:-window], values[-window:]
        if len(base) < max(window, _SHORTEST_BASE):
            break
        ratios = _t_test(base, newest, least_variance, least_time, 0.5 / (arl * width))
        evidence = np.where(ratios > _NEARLY_SIGNIFICANT, ratios**2, 0).reshape(2, width).max(0)
        if ratios.max() > 1 and (best is None or evidence.max() > best.evidence.max()):
            best = Cause(window, evidence)
    return best


def _t_test(
    base: Array, newest: Array, least_variance: Array, least_time: Array, chance: float
) -> Array:
    """Each column's t statistic as a ratio to its limit, for a move away from the reference."""
    before, now = base.mean(0), newest.mean(0)
    same_side = before * now > 0
    farther = np.where(np.abs(now) > _FARTHER * np.abs(before), np.abs(now - before), 0)
    moved = np.where(same_side, farther, np.abs(now))
    ratios = np.zeros(len(moved))
    suspects = np.flatnonzero(moved**2 * len(newest) > _WORTH_TESTING**2 * least_variance)
    if not len(suspects):
        return ratios

    base = base[:, suspects] - before[suspects]
    variance = base.var(0) + 1e-12
    correlation = np.clip((base[1:] * base[:-1]).mean(0) / variance, 0, _LARGEST_CORRELATION)
    time = np.maximum((1 + correlation) / (1 - correlation), least_time[suspects])
    variance = np.maximum(variance, least_variance[suspects])
    error = np.sqrt(variance * (np.minimum(time / len(newest), 1) + time / len(base)))
    limit = -stdtrit(np.maximum(len(base) / time, _FEWEST_DEGREES), chance)
    # The median keeps a few stray values from passing for a change.
    median_moved = np.abs(np.median(newest[:, suspects], 0) - before[suspects])
    ratios[suspects] = np.minimum(moved[suspects], 2 * median_moved) / (error * limit)
    return ratios
