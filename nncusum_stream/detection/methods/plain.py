"""The little preprocessing that the paper's methods get: one scale, no gaps, bounded values."""

import numpy as np

from nncusum_stream.detection.arrays import Array, derive_seed, draw, singles
from nncusum_stream.detection.codec import Tree
from nncusum_stream.detection.methods.interface import Task
from nncusum_stream.detection.whitening import donors_from

_LARGEST = 6
_MOST_VALUES = 4_000_000


def fit_plain(task: Task, rng: np.random.Generator) -> Tree:
    """Each feature's median and robust spread, and two prepared halves of the reference."""
    if task.dependent:
        task.warn(
            "this method assumes independent rows and will alarm more often than asked:"
            " use the default method"
        )
    median = np.nanmedian(task.rows, 0)
    spread = np.maximum(1.4826 * np.nanmedian(np.abs(task.rows - median), 0), 0.3)
    fitted: Tree = {"median": singles(median), "spread": singles(spread)}
    fitted["training"] = _scaled(fitted, donors_from(task.rows, rng))
    fitted["training"], fitted["testing"] = halves(
        prepare(fitted, task.rows, 0, derive_seed(task.seed)), rng
    )
    return fitted


def prepare(fitted: Tree, rows: Array, position: int, seed: int) -> Array:
    """A missing value comes from a random reference row."""
    rows, donors = _scaled(fitted, rows), fitted["training"]
    for i in np.flatnonzero(np.isnan(rows).any(1)):
        donor = donors[draw(seed + 1, position + int(i), 1, len(donors))[0]]
        np.copyto(rows[i], donor, where=np.isnan(rows[i]))
    return rows


def _scaled(fitted: Tree, rows: Array) -> Array:
    return singles(np.clip((rows - fitted["median"]) / fitted["spread"], -_LARGEST, _LARGEST))


def halves(rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Two equal random halves, of a sample if the rows are more than a profile should hold."""
    half = min(len(rows), max(_MOST_VALUES // rows.shape[1], 4000)) // 2
    order = rng.permutation(len(rows))
    return rows[order[:half]], rows[order[half : 2 * half]]
