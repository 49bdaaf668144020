"""From a reference to a model: study it, share its columns among the ensembles, and fit them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nncusum_stream.detection.baseline.expected import Baseline, Block
from nncusum_stream.detection.explain.attribution import Attribution
from nncusum_stream.detection.fitting.model import Model
from nncusum_stream.detection.fitting.parameters import CalibrationParameters
from nncusum_stream.detection.fitting.reference import (
    RawReference,
    ReferenceAnalysis,
    analyse_reference,
)
from nncusum_stream.detection.lifecycle.tolerance import Tolerance, fit_tolerance
from nncusum_stream.detection.methods import DEFAULT_METHOD, ensemble_for
from nncusum_stream.detection.methods.checks import ColumnChecks
from nncusum_stream.detection.methods.series import SeriesEnsemble
from nncusum_stream.detection.numerics.arrays import Array, first_columns
from nncusum_stream.detection.numerics.autocorrelation import correlation_times
from nncusum_stream.detection.numerics.robust import means
from nncusum_stream.detection.preprocess.classification import SPARSE
from nncusum_stream.detection.scorers.checks.standardised import CheckReference
from nncusum_stream.detection.scorers.interface import FitTask, Progress
from nncusum_stream.detection.scorers.series.bends import SeriesCurves
from nncusum_stream.limits import ENOUGH_ROWS, FEWEST_ROWS, MOST_FEATURES
from nncusum_stream.serde.trees import Tree, from_tree

_SCARCE = 0.8
"""By judgement: with more of its values missing, nearly all of a feature would be filled in, and
the filling's own errors would pass for a change."""


def fit_model(
    raw: RawReference,
    parameters: CalibrationParameters,
    progress: Progress | None = None,
    notes: Sequence[str] = (),
) -> Model:
    """`notes` come first among the warnings."""
    options, report = parameters.method_options(), progress or (lambda _: None)
    _check_size(raw.table)
    parameters.check()
    ignored, ignored_signs = parameters.ignored(raw.names)
    is_default = parameters.method == DEFAULT_METHOD
    found = analyse_reference(raw, ignored, parameters.declared(raw.names), expects=is_default)
    each, notes = found.sorted.each, [*notes, *found.notes]
    if len(raw.table) < ENOUGH_ROWS:
        notes.append(
            f"the reference has {len(raw.table)} rows; at least {ENOUGH_ROWS} are needed to be"
            " sure of the false-alarm rate"
        )

    shares, dependent = _share_columns(found, parameters), bool(found.dependent.any())
    ensembles, attribution = [], None
    for done, (kind, columns) in enumerate(shares):
        task = FitTask(
            block=found.block,
            baseline=found.baseline,
            columns=columns,
            names=[each[j].name for j in columns],
            held=np.array([each[j].held for j in columns]),
            zeros=_zeros(found)[columns],
            dependent=dependent,
            arl=parameters.arl * len(shares),
            seed=parameters.seed,
            options=options,
            progress=lambda part, done=done: report((done + part) / len(shares)),  # type: ignore[misc]
            warn=notes.append,
        )
        ensembles.append(kind.fit(task))
        if kind is not SeriesEnsemble:
            attribution = Attribution.fit(found.block.rows, columns, dependent and not is_default)
    codes = np.flatnonzero([column.code for column in each])
    checked = CheckReference(found.block.standardised, len(found.dependent), codes, parameters.arl)
    report(1.0)
    return Model(
        parameters=parameters,
        names=tuple(raw.names),
        rows=len(raw.table),
        dependent=dependent,
        warnings=tuple(notes),
        kinds=found.sorted.findings.by_column(),
        columns=found.sorted.columns,
        baseline=found.baseline,
        attribution=attribution,
        tolerance=_tolerance(found, parameters, ignored_signs),
        ensembles=tuple(ensembles),
        checks=ColumnChecks.fit(checked),
    )


def series_from_residuals(
    network: Any, profile: Tree, columns: Array, residuals: Array, held: Array
) -> Tree:
    """The stored form of a `SeriesEnsemble`, for some `columns` of a stored profile."""
    parameters = from_tree(CalibrationParameters, profile["recipe"], network=network)
    scaling, baseline = profile["columns"], profile["expectation"]
    rows = np.zeros((len(residuals), len(scaling["source"])), np.float32)
    rows[:, columns] = residuals
    zeros = -scaling["level"] / scaling["scale"]
    for group in *baseline["cycles"], *baseline["states"]:
        zeros[group["members"]] = np.nan
    task = FitTask(
        block=Block.plain(rows),
        baseline=Baseline(),
        columns=columns,
        names=list(map(str, columns)),
        held=held,
        zeros=zeros[columns],
        dependent=True,
        arl=parameters.arl * len(profile["ensembles"]),
        seed=parameters.seed,
        options=parameters.method_options(),
        progress=lambda _: None,
        warn=lambda _: None,
    )
    return SeriesEnsemble.fit(
        task, without=[SeriesCurves]
    ).to_tree()  # a curve is of values, not of residuals


def _share_columns(
    found: ReferenceAnalysis, parameters: CalibrationParameters
) -> list[tuple[Any, Array]]:
    """Each ensemble with the varying columns that it watches.

    Independent features keep their exact thresholds, whatever wanders beside them. A sparse one is
    a series too, since its few readings would drown among the values filled in for it. A
    scarce one is only a series.
    """
    dependent = found.dependent
    shares = [(ensemble_for(parameters.method), np.ones_like(dependent))]
    if parameters.method == DEFAULT_METHOD:
        varying = found.sorted.each[: len(dependent)]
        sparse = np.array([column.missing > SPARSE for column in varying], bool)
        scarce = np.array([column.missing > _SCARCE for column in varying], bool)
        shares = [
            (ensemble_for(parameters.method), ~dependent & ~scarce),
            (SeriesEnsemble, dependent | sparse),
        ]
    return [(kind, np.flatnonzero(flags)) for kind, flags in shares if flags.any()]


def _zeros(found: ReferenceAnalysis) -> Array:
    zeros = -found.sorted.columns.level / found.sorted.columns.scale
    for group in *found.baseline.groups, *found.baseline.trends:
        zeros[group.members] = np.nan
    return np.asarray(zeros)


def _tolerance(
    found: ReferenceAnalysis, parameters: CalibrationParameters, ignored_signs: dict[str, int]
) -> Tolerance | None:
    if not (len(found.dependent) and (parameters.tolerance or ignored_signs)):
        return None
    rows = first_columns(found.block.rows, len(found.dependent))
    times = correlation_times(np.nan_to_num(rows - means(rows))).for_mean
    signs = [ignored_signs.get(c.name, 0) for c in found.sorted.each[: len(found.dependent)]]
    times = np.where(found.dependent, times, 1)
    return fit_tolerance(rows, times, parameters.tolerance, signs, parameters.arl)


def _check_size(table: Array) -> None:
    count, width = table.shape
    if count < FEWEST_ROWS:
        raise ValueError(
            f"the reference has {count} rows; it needs {FEWEST_ROWS}, and {ENOUGH_ROWS} to be"
            " sure of the false-alarm rate"
        )
    if width > MOST_FEATURES:
        raise ValueError(f"the reference has {width} features; the limit is {MOST_FEATURES}")
