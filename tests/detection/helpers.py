from functools import cache

import numpy as np
from scipy.signal import lfilter

from nncusum_stream import calibrate


def normal(count, width=5, seed=0):
    return np.random.default_rng([11, seed]).normal(size=(count, width))


def autoregressive(count, width=5, seed=0, coefficient=0.9):
    """With a variance of 1."""
    noise = normal(count + 500, width, seed) * np.sqrt(1 - coefficient**2)
    return lfilter([1], [1, -coefficient], noise, axis=0)[500:]


def cyclic(count, width=5, seed=0):
    phases = np.arange(count)[:, None] / 288 + np.arange(width) / 20 + seed / 3
    return np.sin(2 * np.pi * phases) + 0.2 * normal(count, width, seed)


@cache
def profile_of(source=normal, count=3000, width=5, **options):
    return calibrate(source(count, width), **options)


def changes(profile, rows, seed=0):
    return [event for event in profile.detector(seed).update(rows) if event.kind == "change"]


def only_change(profile, rows, begins, within):
    [event] = changes(profile, rows)
    assert begins <= event.index < begins + within
    return event
