"""The quick test for bent relations. Most references have none, and then nothing is trained."""

from itertools import combinations

import numpy as np

from nncusum_stream.detection.learners.curves.curve import CurveColumns
from nncusum_stream.detection.numerics.arrays import Array, singles

FOLDS = 2
MOST_DRIVERS = 4
MOST_LEFT = 0.7  # by judgement: as a rule

# All by judgement.
_FEWEST_ROWS, _MOST_ROWS = 400, 4000
_MOST_FEATURES = 300  # the work grows with their square
_MOST_RELATIONS, _MOST_TRIED = 8, 16
_FEWEST_VALUES = 20  # distinct ones, in a target
_BINS = 10
_LEAST_BEND = 0.04  # of what a straight line leaves, that a driver's bins explain
_BY_CHANCE = 4 * _BINS  # and this over the rows more
_NEEDED = 1.1  # a driver stays if the error is this many times as large without it
_BLOCKS = 8  # of consecutive rows, dealt out to the folds
_RIDGE, _CURVE_RIDGE = 1e-3, 1e-4  # per row
_LEAST_ERROR = 1e-3  # of a feature's variance. A relation that leaves less is straight enough


def find_relations(rows: Array, most_left: Array) -> list[CurveColumns]:
    """The plainest first. `rows` are standardised and in order.

    `most_left` is, for each target, how much of a straight line's error a curve may leave.
    """
    if not (1 < rows.shape[1] <= _MOST_FEATURES and len(rows) >= _FEWEST_ROWS):
        return []
    rows = rows[:: -(-len(rows) // _MOST_ROWS)]
    filled = np.nan_to_num(rows).astype(float)
    centred = filled - filled.mean(0)
    precision = np.linalg.inv(centred.T @ centred / len(rows) + _RIDGE * np.eye(rows.shape[1]))
    left = centred @ precision / precision.diagonal()  # by a straight line on all the others
    bends = _bends(filled, left)
    found, eligible = [], most_left > 0
    for target in np.argsort(-bends.max(1) * eligible, kind="stable")[:_MOST_TRIED].tolist():
        bent = bends[target] > _LEAST_BEND + _BY_CHANCE / len(rows)
        if eligible[target] and bent.any() and len(np.unique(filled[:, target])) >= _FEWEST_VALUES:
            drivers = _candidates(target, bends[target] * bent, precision)
            complete = np.isfinite(rows[:, [target, *drivers]]).all(1)
            straight = float(np.mean(left[complete, target] ** 2)) if complete.any() else 0
            if complete.sum() >= _FEWEST_ROWS and straight > _LEAST_ERROR:
                relation, error = _pruned(filled[complete], CurveColumns(target, drivers))
                if error < most_left[target] * straight:
                    found.append((error / straight, relation))
    return [relation for _, relation in sorted(found)[:_MOST_RELATIONS]]


def folds_of(count: int) -> Array:
    """Each row's. They are long blocks, since neighbours in a series are much alike."""
    return np.arange(count) * _BLOCKS // count % FOLDS


def _bends(rows: Array, left: Array) -> Array:
    """(targets, drivers): how much of what is left, or of its size, a driver's bins explain.

    The size shows a product of two drivers, where neither moves the mean by itself.
    """
    edges = np.quantile(rows, np.arange(1, _BINS) / _BINS, 0)
    bins = (rows > edges[:, None]).sum(0)
    both = np.hstack([left, np.abs(left)])
    both = singles((both - both.mean(0)) / (both.std(0) + 1e-9))
    explained = np.zeros((both.shape[1], rows.shape[1]))
    for each in range(_BINS):
        inside = singles(bins == each)
        explained += (both.T @ inside) ** 2 / np.maximum(inside.sum(0), 1)
    bends = np.maximum(*np.split(explained / len(rows), 2))
    np.fill_diagonal(bends, 0)
    return np.asarray(bends)


def _candidates(target: int, bends: Array, precision: Array) -> list[int]:
    """Those that bend it most, and then those that explain most of it in a straight line."""
    by_bend = [j for j in np.argsort(-bends)[: MOST_DRIVERS - 1].tolist() if bends[j]]
    by_line = np.argsort(-(precision[target] ** 2) / precision.diagonal()).tolist()
    return [j for j in dict.fromkeys(by_bend + by_line) if j != target][:MOST_DRIVERS]


def _pruned(rows: Array, relation: CurveColumns) -> tuple[CurveColumns, float]:
    """Without the drivers that it does not need, and its held-out squared error."""
    target, drivers = rows[:, relation.target], relation.drivers
    error = _held_out_error(rows[:, drivers], target)
    for driver in reversed(relation.drivers):
        others = [j for j in drivers if j != driver]
        if others and (without := _held_out_error(rows[:, others], target)) < _NEEDED * error:
            drivers, error = others, without
    return CurveColumns(relation.target, drivers), error


def _held_out_error(drivers: Array, target: Array) -> float:
    """Of a ridge regression on broken lines in each driver, and on their pairs."""
    knots = np.quantile(drivers, (np.arange(2 * _BINS) + 0.5) / (2 * _BINS), 0)
    terms = [
        np.ones(len(target)),
        *drivers.T,
        *np.hstack(np.maximum(drivers - knots[:, None], 0)).T,
    ]
    for a, b in combinations(drivers.T, 2):
        terms += [a * b, np.abs(a - b), np.abs(a + b), a * np.abs(b), np.abs(a) * b]
    design, folds, squares = np.column_stack(terms), folds_of(len(target)), 0.0
    for fold in range(FOLDS):
        seen, unseen = design[folds != fold], design[folds == fold]
        gram = seen.T @ seen + _CURVE_RIDGE * len(seen) * np.eye(len(terms))
        weights = np.linalg.solve(gram, seen.T @ target[folds != fold])
        squares += np.sum((unseen @ weights - target[folds == fold]) ** 2)
    return squares / len(target)
