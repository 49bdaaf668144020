"""A method's delay against its measured ARL, by sweeping the threshold over recorded increments."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nncusum_stream import calibrate
from nncusum_stream.detection import cusum
from nncusum_stream.detection.columns import standardise
from nncusum_stream.detection.methods.plain import prepare
from nncusum_stream.detection.methods.windowed import Windowed, copies_of

CHANGE_AT, HORIZON, ARL = 500, 5000, 5000


@dataclass
class Scorer:
    increments: Callable[[np.ndarray], np.ndarray]  # (runs, rows, features) to (runs, rows, heads)
    thresholds: np.ndarray
    carry: np.ndarray


def exact_cusum(before: Callable, after: Callable) -> Scorer:
    """Page's CUSUM on two log-densities. No method that must learn them can be quicker."""

    def increments(runs: np.ndarray) -> np.ndarray:
        return np.clip([after(rows) - before(rows) for rows in runs], -1e6, 1e6)[..., None]

    return Scorer(increments, np.array([np.log(ARL)]), np.ones(1, np.int64))


def calibrated(reference: np.ndarray, method: str, **options) -> Scorer:
    parts = calibrate(reference, ARL, method=method, **options)._parts
    model = parts.model

    def increments(runs: np.ndarray) -> np.ndarray:
        previous = np.zeros(runs.shape[2])
        runs = [
            standardise(parts.columns, previous, rows)[:, : parts.columns.varying] for rows in runs
        ]
        if isinstance(model, Windowed):
            return _all_at_once(model, np.array([prepare(model._fitted, r, 0, 0) for r in runs]))
        return np.array([model.score(model.start(), r.copy(), 0, s) for s, r in enumerate(runs)])

    return Scorer(increments, model.thresholds, model.carry)


def _all_at_once(model: Windowed, runs: np.ndarray) -> np.ndarray:
    """As `Windowed.score` on each run, ten times sooner."""
    fitted, stride, rng = model._fitted, model._options.stride, np.random.default_rng(1)
    state, increments = copies_of(fitted["warm"], len(runs)), np.zeros((*runs.shape[:2], 1))
    sizes = list(zip(("training", "testing"), model._options.divide(stride), strict=True))
    for end in range(stride, runs.shape[1] + 1, stride):
        reference = np.hstack([rng.choice(fitted[half], (len(runs), size)) for half, size in sizes])
        eta = model.step(state, np.stack([runs[:, end - stride : end], reference], 1))
        increments[:, end - 1, 0] = eta - fitted["drift"]
    return increments


def record(before, after, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal runs, and runs that change near row 500, at every place in a stride."""
    rng = np.random.default_rng(1)
    normal = [before.sample(rng, CHANGE_AT + HORIZON) for _ in range(runs)]
    changing = [
        np.vstack(
            [
                before.sample(rng, _change(run)),
                after.sample(rng, HORIZON + CHANGE_AT - _change(run)),
            ]
        )
        for run in range(runs)
    ]
    return np.array(normal, float), np.array(changing, float)


def _change(run):
    return CHANGE_AT + run % 10


@dataclass
class Point:
    arl: float
    type_one: float  # the share of runs that alarm before the change
    delay: float  # a run with no alarm counts as the horizon
    error: float
    failures: float


def curve(scorer: Scorer, normal: np.ndarray, changing: np.ndarray) -> list[Point]:
    """By rising threshold. The ARL is the normal rows run, per first alarm."""
    normal, changing = (
        np.array([_highest_so_far(scorer, run) for run in scorer.increments(runs)])
        for runs in (normal, changing)
    )
    points, starts = [], _change(np.arange(len(changing)))
    for level in np.unique(normal[:, -1]):
        lengths, alarms = (normal <= level).sum(1), (changing <= level).sum(1)
        raised, early = (lengths < normal.shape[1]).sum(), alarms < starts
        delays = (alarms + 1 - starts)[~early]
        if len(delays) > 1:
            error = delays.std(ddof=1) / np.sqrt(len(delays))
            missed = np.mean(alarms[~early] == changing.shape[1])
            arl = lengths.sum() / raised if raised else np.inf
            points.append(Point(arl, early.mean(), delays.mean(), error, missed))
    return points


def at_arl(points: list[Point], arl: float = ARL) -> Point:
    return next(point for point in points if point.arl >= arl)


def _highest_so_far(scorer: Scorer, increments: np.ndarray) -> np.ndarray:
    heads = zip(increments.T, scorer.carry, scorer.thresholds, strict=True)
    heights = [(cusum.path(head.copy()) if carry else head) / limit for head, carry, limit in heads]
    return np.maximum.accumulate(np.max(heights, 0))
