"""From a reference to a model: clean the columns, choose the ensemble, and fit it."""

from collections.abc import Collection, Sequence

import numpy as np

from nncusum_stream.detection.alarms.attribution import Attribution
from nncusum_stream.detection.alarms.tolerance import fit_tolerance
from nncusum_stream.detection.limits import ENOUGH_ROWS, FEWEST_ROWS, MOST_FEATURES
from nncusum_stream.detection.methods import ensemble_for
from nncusum_stream.detection.methods.checks import ColumnChecks
from nncusum_stream.detection.model import Model
from nncusum_stream.detection.numerics.arrays import Array, first_columns, runs
from nncusum_stream.detection.preprocessing.collinearity import find_collinear
from nncusum_stream.detection.preprocessing.columns import CleanReference, fit_columns
from nncusum_stream.detection.preprocessing.dependence import is_dependent
from nncusum_stream.detection.preprocessing.incidents import find_incidents
from nncusum_stream.detection.preprocessing.notes import listed
from nncusum_stream.detection.recipe import Recipe
from nncusum_stream.detection.scorers.checks.standardised import Reference
from nncusum_stream.detection.scorers.interface import Progress, Task


def fit_model(
    stretches: Sequence[Array],
    names: Sequence[str],
    recipe: Recipe,
    progress: Progress | None = None,
    notes: Sequence[str] = (),
) -> Model:
    """Each stretch is (rows, features) in time order. `notes` come first among the warnings."""
    options, progress = recipe.method_options(), progress or (lambda _: None)
    table = np.concatenate(stretches) if len(stretches) > 1 else stretches[0]
    _check_size(table)
    recipe.check()
    ignored, ignored_signs = recipe.ignored(names)
    starts = np.isin(np.arange(len(table)), np.cumsum([0, *map(len, stretches)]))

    clean, starts, dependent = _cleaned(table, starts, names, ignored)
    columns, notes = clean.columns, [*notes, *clean.notes]
    if len(table) < ENOUGH_ROWS:
        notes.append(
            f"the reference has {len(table)} rows; at least {ENOUGH_ROWS} are needed to be sure"
            " of the false-alarm rate"
        )

    attribution = method = tolerance = None
    if columns.varying:
        rows = first_columns(clean.rows, columns.varying)
        varying = [names[source] for source in columns.source[: columns.varying]]
        if collinear := [varying[j] for j in find_collinear(rows)]:
            notes.append(f"collinear, so breaking their relation is a change: {listed(collinear)}")
        attribution = Attribution.fit(rows, dependent)
        arl, seed = recipe.arl, recipe.seed
        task = Task(rows, starts, varying, dependent, arl, seed, options, progress, notes.append)
        method = ensemble_for(recipe.method, dependent).fit(task)
        if recipe.tolerance or ignored_signs:
            signs = [ignored_signs.get(name, 0) for name in varying]
            times = attribution.correlation_time
            tolerance = fit_tolerance(rows, times, recipe.tolerance, signs, arl)
    progress(1.0)
    return Model(
        recipe=recipe,
        names=tuple(names),
        rows=len(table),
        dependent=dependent,
        warnings=tuple(notes),
        columns=columns,
        attribution=attribution,
        tolerance=tolerance,
        method=method,
        checks=ColumnChecks.fit(Reference(clean.rows, columns.varying, recipe.arl)),
    )


def _cleaned(
    table: Array, starts: Array, names: Sequence[str], ignored: Collection[str]
) -> tuple[CleanReference, Array, bool]:
    """The reference without its incidents, where its stretches start, and if it is dependent."""
    clean = fit_columns(table, starts, names, ignored)
    if not _is_dependent(clean):
        return clean, starts, False
    incidents = find_incidents(clean.rows[:, : clean.columns.varying])
    if not incidents.any():
        return clean, starts, True
    starts = (starts | np.roll(incidents, 1))[~incidents]
    clean = fit_columns(table[~incidents], starts, names, ignored)
    spans = listed(f"{first} to {end - 1}" for first, end in runs(incidents))
    clean.notes.append(f"left out of the reference as incidents: rows {spans}")
    return clean, starts, _is_dependent(clean)


def _is_dependent(clean: CleanReference) -> bool:
    varying = clean.columns.varying
    return varying > 0 and is_dependent(first_columns(clean.rows, varying))


def _check_size(table: Array) -> None:
    count, width = table.shape
    if count < FEWEST_ROWS:
        raise ValueError(
            f"the reference has {count} rows; it needs {FEWEST_ROWS}, and {ENOUGH_ROWS} to be"
            " sure of the false-alarm rate"
        )
    if width > MOST_FEATURES:
        raise ValueError(f"the reference has {width} features; the limit is {MOST_FEATURES}")
