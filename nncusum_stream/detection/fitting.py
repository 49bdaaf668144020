"""From a reference to a model: study it, share its columns among the ensembles, and fit them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nncusum_stream.detection.alarms.attribution import Attribution
from nncusum_stream.detection.alarms.tolerance import Tolerance, fit_tolerance
from nncusum_stream.detection.expectation.due import Block, Expectation
from nncusum_stream.detection.limits import ENOUGH_ROWS, FEWEST_ROWS, MOST_FEATURES
from nncusum_stream.detection.methods import DEFAULT_METHOD, ensemble_for
from nncusum_stream.detection.methods.checks import ColumnChecks
from nncusum_stream.detection.methods.series import Series
from nncusum_stream.detection.model import Model
from nncusum_stream.detection.numerics.arrays import Array, first_columns
from nncusum_stream.detection.numerics.autocorrelation import correlation_times
from nncusum_stream.detection.numerics.robust import means
from nncusum_stream.detection.preprocessing.sorting import SPARSE
from nncusum_stream.detection.recipe import Recipe
from nncusum_stream.detection.reference import Raw, Study, study
from nncusum_stream.detection.scorers.checks.standardised import Reference
from nncusum_stream.detection.scorers.interface import Progress, Task
from nncusum_stream.detection.scorers.series.bends import Bends
from nncusum_stream.detection.storage.trees import Tree, from_tree

_SCARCE = 0.8
"""By judgement: with more of its values missing, nearly all of a feature would be filled in, and
the filling's own errors would pass for a change."""


def fit_model(
    raw: Raw, recipe: Recipe, progress: Progress | None = None, notes: Sequence[str] = ()
) -> Model:
    """`notes` come first among the warnings."""
    options, report = recipe.method_options(), progress or (lambda _: None)
    _check_size(raw.table)
    recipe.check()
    ignored, ignored_signs = recipe.ignored(raw.names)
    is_default = recipe.method == DEFAULT_METHOD
    found = study(raw, ignored, recipe.told(raw.names), expects=is_default)
    each, notes = found.sorted.each, [*notes, *found.notes]
    if len(raw.table) < ENOUGH_ROWS:
        notes.append(
            f"the reference has {len(raw.table)} rows; at least {ENOUGH_ROWS} are needed to be"
            " sure of the false-alarm rate"
        )

    shares, dependent = _share_columns(found, recipe), bool(found.dependent.any())
    ensembles, attribution = [], None
    for done, (kind, columns) in enumerate(shares):
        task = Task(
            block=found.block,
            expectation=found.expectation,
            columns=columns,
            names=[each[j].name for j in columns],
            held=np.array([each[j].held for j in columns]),
            zeros=_zeros(found)[columns],
            dependent=dependent,
            arl=recipe.arl * len(shares),
            seed=recipe.seed,
            options=options,
            progress=lambda part, done=done: report((done + part) / len(shares)),  # type: ignore[misc]
            warn=notes.append,
        )
        ensembles.append(kind.fit(task))
        if kind is not Series:
            attribution = Attribution.fit(found.block.rows, columns, dependent and not is_default)
    codes = np.flatnonzero([column.code for column in each])
    checked = Reference(found.block.standardised, len(found.dependent), codes, recipe.arl)
    report(1.0)
    return Model(
        recipe=recipe,
        names=tuple(raw.names),
        rows=len(raw.table),
        dependent=dependent,
        warnings=tuple(notes),
        kinds=found.sorted.findings.by_column(),
        columns=found.sorted.columns,
        expectation=found.expectation,
        attribution=attribution,
        tolerance=_tolerance(found, recipe, ignored_signs),
        ensembles=tuple(ensembles),
        checks=ColumnChecks.fit(checked),
    )


def series_from_residuals(
    network: Any, profile: Tree, columns: Array, residuals: Array, held: Array
) -> Tree:
    """The stored form of a `Series`, for some `columns` of a stored profile."""
    recipe = from_tree(Recipe, profile["recipe"], network=network)
    scaling, expectation = profile["columns"], profile["expectation"]
    rows = np.zeros((len(residuals), len(scaling["source"])), np.float32)
    rows[:, columns] = residuals
    zeros = -scaling["level"] / scaling["scale"]
    for group in *expectation["cycles"], *expectation["states"]:
        zeros[group["members"]] = np.nan
    task = Task(
        block=Block.plain(rows),
        expectation=Expectation(),
        columns=columns,
        names=list(map(str, columns)),
        held=held,
        zeros=zeros[columns],
        dependent=True,
        arl=recipe.arl * len(profile["ensembles"]),
        seed=recipe.seed,
        options=recipe.method_options(),
        progress=lambda _: None,
        warn=lambda _: None,
    )
    return Series.fit(task, without=[Bends]).to_tree()  # a curve is of values, not of residuals


def _share_columns(found: Study, recipe: Recipe) -> list[tuple[Any, Array]]:
    """Each ensemble with the varying columns that it watches.

    Independent features keep their exact thresholds, whatever wanders beside them. A sparse one is
    a series too, since its few readings would drown among the values filled in for it. A
    scarce one is only a series.
    """
    dependent = found.dependent
    shares = [(ensemble_for(recipe.method), np.ones_like(dependent))]
    if recipe.method == DEFAULT_METHOD:
        varying = found.sorted.each[: len(dependent)]
        sparse = np.array([column.missing > SPARSE for column in varying], bool)
        scarce = np.array([column.missing > _SCARCE for column in varying], bool)
        shares = [(ensemble_for(recipe.method), ~dependent & ~scarce), (Series, dependent | sparse)]
    return [(kind, np.flatnonzero(flags)) for kind, flags in shares if flags.any()]


def _zeros(found: Study) -> Array:
    zeros = -found.sorted.columns.level / found.sorted.columns.scale
    for group in *found.expectation.groups, *found.expectation.trends:
        zeros[group.members] = np.nan
    return np.asarray(zeros)


def _tolerance(found: Study, recipe: Recipe, ignored_signs: dict[str, int]) -> Tolerance | None:
    if not (len(found.dependent) and (recipe.tolerance or ignored_signs)):
        return None
    rows = first_columns(found.block.rows, len(found.dependent))
    times = correlation_times(np.nan_to_num(rows - means(rows))).for_mean
    signs = [ignored_signs.get(c.name, 0) for c in found.sorted.each[: len(found.dependent)]]
    times = np.where(found.dependent, times, 1)
    return fit_tolerance(rows, times, recipe.tolerance, signs, recipe.arl)


def _check_size(table: Array) -> None:
    count, width = table.shape
    if count < FEWEST_ROWS:
        raise ValueError(
            f"the reference has {count} rows; it needs {FEWEST_ROWS}, and {ENOUGH_ROWS} to be"
            " sure of the false-alarm rate"
        )
    if width > MOST_FEATURES:
        raise ValueError(f"the reference has {width} features; the limit is {MOST_FEATURES}")
