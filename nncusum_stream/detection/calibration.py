"""From a reference to a profile."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from nncusum_stream.detection.arrays import Array, checked_seed
from nncusum_stream.detection.baseline import Baseline
from nncusum_stream.detection.codec import Tree
from nncusum_stream.detection.columns import find_collinear, fit_columns, listed
from nncusum_stream.detection.dependence import find_incidents, is_dependent
from nncusum_stream.detection.gate import fit_gate
from nncusum_stream.detection.limits import ENOUGH_ROWS, FEWEST_ROWS, MOST_FEATURES
from nncusum_stream.detection.methods import method_named
from nncusum_stream.detection.methods.interface import Progress, Task
from nncusum_stream.detection.profile import Parts, Profile, Recipe
from nncusum_stream.detection.rate import parse_arl
from nncusum_stream.detection.rows import as_stretches
from nncusum_stream.detection.sentinels import fit_sentinels


class ReferenceWarning(UserWarning):
    """Part of the reference was dropped, was treated specially or falls short."""


def calibrate(
    reference: Any,
    arl: float | str = 1_000_000,
    seed: int = 0,
    *,
    method: str = "nn-cusum",
    names: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    tolerance: float = 0.0,
    adapt: int = 0,
    network: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Profile:
    """Learn what normal looks like, and set the threshold for a false-alarm rate.

    Args:
        reference: Normal rows in time order, as an array (rows, features), a data frame or a
            list of mappings; or a list of such stretches. NaN is missing.
        arl: The mean number of observations between false alarms on an endless normal stream,
            or a period and a rate, such as `"30 days at 50/s"`.
        seed: The same reference, arguments and seed give the same profile.
        method: How rows are scored.
        names: The features' names, where the reference does not carry them.
        ignore: Features to leave out. `"name:up"` and `"name:down"` ignore one direction.
        tolerance: Overlook shifts of less than this many reference standard deviations, and
            changes of spread by less than a factor of one plus this.
        adapt: If not 0, this many rows after an alarm become a detector's new reference.
        network: A `torch.nn.Module` from (rows, features) to one score per row, or a function
            from the number of features to one. It replaces the default method's hidden layer.
        progress: Called with the fraction of the work that is done.
        options: Those of the method, such as `window` and `loss` for `"paper"`.
    """
    ignore = [ignore] if isinstance(ignore, str) else [str(name) for name in ignore]
    adapt = 2 * ENOUGH_ROWS if adapt is True else int(adapt)
    recipe = Recipe(parse_arl(arl), seed, method, ignore, tolerance, adapt, options, network)
    profile = Profile(Parts(fit(*as_stretches(reference, names), recipe, progress), network))
    for warning in profile.warnings:
        warnings.warn(warning, ReferenceWarning, stacklevel=2)
    return profile


def fit(
    stretches: list[Array], names: list[str], recipe: Recipe, progress: Progress | None = None
) -> Tree:
    """A profile's stored contents."""
    options = recipe.method_options()
    table = np.concatenate(stretches) if len(stretches) > 1 else stretches[0]
    _check(table, recipe)
    ignored, directions = _split_ignore(recipe.ignore, names)
    starts = np.isin(np.arange(len(table)), np.cumsum([0, *map(len, stretches)]))
    columns, rows, notes = fit_columns(table, starts, names, ignored)

    dependent = bool(columns.varying) and is_dependent(_varying(rows, columns.varying))
    incidents = find_incidents(rows[:, : columns.varying]) if dependent else np.zeros(1, bool)
    if incidents.any():
        edges = np.flatnonzero(np.diff(np.r_[False, incidents, False])).reshape(-1, 2)
        spans = listed([f"{first} to {last - 1}" for first, last in edges])
        starts = (starts | np.roll(incidents, 1))[~incidents]
        columns, rows, notes = fit_columns(table[~incidents], starts, names, ignored)
        notes.append(f"left out of the reference as incidents: rows {spans}")
        dependent = bool(columns.varying) and is_dependent(_varying(rows, columns.varying))
    if len(table) < ENOUGH_ROWS:
        notes.append(
            f"the reference has {len(table)} rows; at least {ENOUGH_ROWS} are needed to be sure"
            " of the false-alarm rate"
        )

    tree: Tree = {"sentinels": fit_sentinels(rows, columns.varying, recipe.arl)._asdict()}
    tree.update(gate=None, baseline=None, model=None)
    if columns.varying:
        rows = _varying(rows, columns.varying)
        watched = [names[source] for source in columns.source[: columns.varying]]
        report = progress or (lambda _: None)
        task = Task(rows, starts, watched, dependent, recipe.arl, recipe.seed, report, notes.append)
        baseline = Baseline.fit(rows, dependent)
        if collinear := [watched[j] for j in find_collinear(rows)]:
            notes.append(f"collinear, so breaking their relation is a change: {listed(collinear)}")
        tree.update(baseline=baseline.tree(), model=method_named(recipe.method).fit(task, options))
        if recipe.tolerance or directions:
            gate = fit_gate(
                rows, baseline.correlation_time, watched, recipe.tolerance, directions, recipe.arl
            )
            tree.update(gate=gate._asdict())
    if progress:
        progress(1.0)
    tree.update(recipe=recipe.tree(), names=names, columns=columns._asdict())
    return {**tree, "rows": len(table), "dependent": dependent, "warnings": notes}


def _varying(rows: Array, count: int) -> Array:
    return np.ascontiguousarray(rows[:, :count])


def _check(table: Array, recipe: Recipe) -> None:
    count, width = table.shape
    if count < FEWEST_ROWS:
        raise ValueError(
            f"the reference has {count} rows; it needs {FEWEST_ROWS}, and {ENOUGH_ROWS} to be"
            " sure of the false-alarm rate"
        )
    if width > MOST_FEATURES:
        raise ValueError(f"the reference has {width} features; the limit is {MOST_FEATURES}")
    checked_seed(recipe.seed)
    if not 0 <= recipe.tolerance < np.inf:
        raise ValueError(f"tolerance is {recipe.tolerance}; it must be 0 or more")
    if recipe.adapt and recipe.adapt < FEWEST_ROWS:
        raise ValueError(f"adapt is {recipe.adapt}; it must be 0 or at least {FEWEST_ROWS} rows")


def _split_ignore(ignore: list[str], names: list[str]) -> tuple[set[str], dict[str, str]]:
    """The features ignored altogether, and the direction ignored in others."""
    ignored: set[str] = set()
    directions: dict[str, str] = {}
    for entry in ignore:
        name, _, direction = entry.rpartition(":")
        if entry in names:
            ignored.add(entry)
        elif name not in names or direction not in ("up", "down"):
            raise ValueError(f"cannot ignore {entry!r}: the features are {listed(names):.300}")
        elif directions.setdefault(name, direction) != direction:
            ignored.add(name)
    return ignored, directions
