"""This module fits a model to a reference.

It analyses the reference, divides its columns among ensembles of scorers, and fits each ensemble.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from nncusum_stream.detection.baseline.expected import Baseline, Block
from nncusum_stream.detection.baseline.prewhitening import fit_prewhitening, prewhiten
from nncusum_stream.detection.explain.attribution import Attribution
from nncusum_stream.detection.fitting.model import Model
from nncusum_stream.detection.fitting.parameters import CalibrationParameters
from nncusum_stream.detection.fitting.reference import (
    RawReference,
    ReferenceAnalysis,
    analyse_reference,
)
from nncusum_stream.detection.fitting.window import RollingWindow
from nncusum_stream.detection.lifecycle.tolerance import Tolerance, fit_tolerance
from nncusum_stream.detection.methods import DEFAULT_METHOD, ensemble_for
from nncusum_stream.detection.methods.checks import ColumnChecks
from nncusum_stream.detection.methods.series import SeriesEnsemble
from nncusum_stream.detection.numerics.arrays import Array, first_columns
from nncusum_stream.detection.numerics.autocorrelation import correlation_times
from nncusum_stream.detection.numerics.robust import means
from nncusum_stream.detection.preprocess.classification import SPARSE_SHARE
from nncusum_stream.detection.scorers.checks.standardised import CheckReference
from nncusum_stream.detection.scorers.interface import FitTask, Progress
from nncusum_stream.detection.scorers.series.bends import SeriesCurves
from nncusum_stream.limits import MAX_FEATURES, MIN_ROWS, RECOMMENDED_ROWS
from nncusum_stream.serde.trees import Tree, from_tree

_MAX_MISSING = 0.8
"""By judgement: with a larger share of its values missing, nearly all of a feature would be
imputed, and the errors of that would pass for a change."""


def fit_model(
    raw: RawReference,
    parameters: CalibrationParameters,
    progress: Progress | None = None,
    notes: Sequence[str] = (),
) -> Model:
    """Return the model of a reference. `notes` come first among its warnings."""
    options = parameters.method_options()
    progress = progress or (lambda _: None)
    _check_size(raw.values)
    parameters.check()
    window = RollingWindow.of_reference(raw, parameters.rolling) if parameters.rolling else None
    ignored, ignored_signs = parameters.ignored(raw.names)
    is_default = parameters.method == DEFAULT_METHOD
    analysis = analyse_reference(raw, ignored, parameters.declared_kinds(raw.names), is_default)
    watched, block = analysis.classified.details, analysis.block
    warnings = [*notes, *analysis.notes]
    if len(raw.values) < RECOMMENDED_ROWS:
        warnings.append(
            f"the reference has {len(raw.values)} rows; at least {RECOMMENDED_ROWS} are needed"
            " to be sure of the false-alarm rate"
        )

    candidates = _may_be_prewhitened(analysis) & is_default
    prewhitening, is_series = fit_prewhitening(block, analysis.dependent, candidates)
    inputs = prewhiten(prewhitening, np.zeros_like(prewhitening), block)
    assigned = _assign_columns(analysis, is_series, parameters.method)
    dependent = bool(analysis.dependent.any())
    ensembles, attribution = [], None
    for done, (kind, columns) in enumerate(assigned):
        task = FitTask(
            block=inputs,
            baseline=analysis.baseline,
            columns=columns,
            names=[watched[j].name for j in columns],
            held=np.array([watched[j].held for j in columns]),
            zeros=_zeros(analysis)[columns],
            dependent=dependent,
            arl=parameters.arl * len(assigned),
            seed=parameters.seed,
            options=options,
            progress=partial(_report_step, progress, done, len(assigned)),
            warn=warnings.append,
        )
        ensembles.append(kind.fit(task))
        if kind is not SeriesEnsemble:
            has_dependent = bool(analysis.dependent[columns].any())
            attribution = Attribution.fit(block.rows, columns, has_dependent)
    codes = np.flatnonzero([column.code for column in watched])
    checked = CheckReference(block.standardised, len(analysis.dependent), codes, parameters.arl)
    progress(1.0)
    return Model(
        parameters=parameters,
        names=tuple(raw.names),
        rows=len(raw.values),
        dependent=dependent,
        warnings=tuple(warnings),
        kinds=analysis.classified.traits.by_column(),
        columns=analysis.classified.columns,
        baseline=analysis.baseline,
        prewhitening=prewhitening,
        attribution=attribution,
        tolerance=_tolerance(analysis, parameters, ignored_signs),
        ensembles=tuple(ensembles),
        checks=ColumnChecks.fit(checked),
        window=window,
    )


def series_from_residuals(
    network: Any, profile: Tree, columns: Array, residuals: Array, held: Array
) -> Tree:
    """Fit and return a stored `SeriesEnsemble`, for migrating some `columns` of an old profile."""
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
    # A nonlinear relation is fitted to values, and only residuals are at hand.
    return SeriesEnsemble.fit(task, without=[SeriesCurves]).to_tree()


def _report_step(progress: Progress, steps_done: int, steps: int, fraction: float) -> None:
    progress((steps_done + fraction) / steps)


def _may_be_prewhitened(analysis: ReferenceAnalysis) -> Array:
    """Flag the dependent columns that are plain readings, with no cycle, state or trend."""
    is_plain = [not (c.held or c.code or c.missing > SPARSE_SHARE) for c in analysis.varying]
    has_baseline = np.isnan(_zeros(analysis))[: len(is_plain)]
    return np.asarray(analysis.dependent & np.array(is_plain, bool) & ~has_baseline)


def _assign_columns(
    analysis: ReferenceAnalysis, dependent: Array, method: str
) -> list[tuple[Any, Array]]:
    """Return each ensemble class with the varying columns that it watches.

    Independent features keep their exact thresholds, whatever drifts beside them. A sparse one is
    also watched as a series, since its few readings would be lost among the values imputed for it.
    """
    assigned = [(ensemble_for(method), np.ones_like(dependent))]
    if method == DEFAULT_METHOD:
        missing = np.array([column.missing for column in analysis.varying])
        assigned = [
            (ensemble_for(method), ~dependent & (missing <= _MAX_MISSING)),
            (SeriesEnsemble, dependent | (missing > SPARSE_SHARE)),
        ]
    return [(kind, np.flatnonzero(flags)) for kind, flags in assigned if flags.any()]


def _zeros(analysis: ReferenceAnalysis) -> Array:
    """Return the residual of each column's own 0, or NaN where the baseline moves it."""
    zeros = -analysis.classified.columns.level / analysis.classified.columns.scale
    for group in *analysis.baseline.groups, *analysis.baseline.trends:
        zeros[group.members] = np.nan
    return np.asarray(zeros)


def _tolerance(
    analysis: ReferenceAnalysis, parameters: CalibrationParameters, ignored_signs: dict[str, int]
) -> Tolerance | None:
    if not (analysis.varying and (parameters.tolerance or ignored_signs)):
        return None
    rows = first_columns(analysis.block.rows, len(analysis.varying))
    times = correlation_times(np.nan_to_num(rows - means(rows))).for_mean
    times = np.where(analysis.dependent, times, 1)
    signs = [ignored_signs.get(column.name, 0) for column in analysis.varying]
    return fit_tolerance(rows, times, parameters.tolerance, signs, parameters.arl)


def _check_size(table: Array) -> None:
    count, width = table.shape
    if count < MIN_ROWS:
        raise ValueError(
            f"the reference has {count} rows; it needs {MIN_ROWS}, and {RECOMMENDED_ROWS} to be"
            " sure of the false-alarm rate"
        )
    if width > MAX_FEATURES:
        raise ValueError(f"the reference has {width} features; the limit is {MAX_FEATURES}")
