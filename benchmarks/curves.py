"""A method's delay against its measured ARL, by sweeping the threshold over recorded increments."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nncusum_stream import calibrate
from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.lifecycle import cusum
from nncusum_stream.detection.paper.windowed import WindowedMethod, WindowedNetwork

CHANGE_AT, HORIZON, ARL = 500, 5000, 5000


@dataclass
class Scorer:
    increments: Callable[[np.ndarray], np.ndarray]  # (runs, rows, features) to (runs, rows, sums)
    thresholds: np.ndarray
    cumulative: np.ndarray


def exact_cusum(before: Callable, after: Callable) -> Scorer:
    """Page's CUSUM on two log-densities. No method that must learn them can be quicker."""

    def increments(runs: np.ndarray) -> np.ndarray:
        return np.clip([after(rows) - before(rows) for rows in runs], -1e6, 1e6)[..., None]

    return Scorer(increments, np.array([np.log(ARL)]), np.ones(1, bool))


def calibrated(reference: np.ndarray, method: str, **options) -> Scorer:
    model = calibrate(reference, ARL, method=method, **options)._model
    [ensemble] = model.ensembles

    def increments(runs: np.ndarray) -> np.ndarray:
        runs = [model.columns.standardise(model.columns.start(), rows) for rows in runs]
        runs = [Block.plain(rows) for rows in runs]
        if isinstance(ensemble, WindowedMethod):
            scaled = [ensemble.inputs.prepare(None, rows, 0, 0).values for rows in runs]
            return _all_at_once(ensemble.scorers[0], np.array(scaled))
        states = [replace(ensemble.start(0, 0), seed=seed) for seed in range(len(runs))]
        return np.array(
            [np.hstack(ensemble.score(*run, 0)) for run in zip(states, runs, strict=True)]
        )

    cumulative = model.bank.specs.cumulative[: len(ensemble.thresholds)]
    return Scorer(increments, ensemble.thresholds, cumulative)


def _all_at_once(scorer: WindowedNetwork, runs: np.ndarray) -> np.ndarray:
    """As `WindowedNetwork.score` on each run, ten times sooner."""
    stride, rng = scorer.options.stride, np.random.default_rng(1)
    stacks, increments = scorer.after_burn_in.repeated(len(runs)), np.zeros((*runs.shape[:2], 1))
    halves = scorer.inputs.training, scorer.testing
    sizes = list(zip(halves, scorer.options.split_sizes(stride), strict=True))
    for end in range(stride, runs.shape[1] + 1, stride):
        reference = np.hstack([rng.choice(half, (len(runs), size)) for half, size in sizes])
        eta = scorer.trainer.step(stacks, np.stack([runs[:, end - stride : end], reference], 1))
        increments[:, end - 1, 0] = eta - scorer.drift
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
    columns = zip(increments.T, scorer.cumulative, strict=True)
    statistics = [cusum.path(column.copy()) if summed else column for column, summed in columns]
    return np.maximum.accumulate(np.max(np.transpose(statistics) / scorer.thresholds, 1))
