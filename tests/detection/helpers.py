from functools import cache

import numpy as np
from scipy.signal import lfilter

from nncusum_stream import Profile, calibrate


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


def story(profile, rows, times=None):
    """Each event as its kind, its row and its first feature."""
    events = profile.detector().update(rows, times)
    return [(e.kind, e.index, e.features[0].name if e.features else None) for e in events]


def one_lasting_change(profile, rows, name, begins, within, times=None):
    """There is no other event, not even a recovery."""
    [event] = profile.detector().update(rows, times)
    assert begins <= event.index < begins + within and event.features[0].name == name
    return event


def is_the_same_in_pieces(profile, rows, times=None):
    """Whether cutting the rows into calls, with a restore after each, changes nothing."""
    expected = (whole := profile.detector()).update(rows, times)
    reloaded, detector, events = Profile.from_bytes(profile.to_bytes()), profile.detector(), []
    cuts = np.sort(np.random.default_rng(0).integers(len(rows), size=60))
    for part in np.split(np.arange(len(rows)), cuts):
        events += detector.update(rows[part], None if times is None else times[part])
        detector = reloaded.restore(detector.to_bytes())
    return bool(expected) and (events, detector.to_bytes()) == (expected, whole.to_bytes())
