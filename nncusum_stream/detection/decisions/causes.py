"""Which part of a model explains an alarm: the ensemble that raised it, or the attribution.

Causes here have evidence for every watched column. `blamable` says which varying ones may be
blamed, given what the user tolerates or ignores.
"""

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.explain import further_change
from nncusum_stream.detection.explain.onset import Cause, CrossingContext
from nncusum_stream.detection.fitting.model import Model
from nncusum_stream.detection.methods.ensemble import Ensemble
from nncusum_stream.detection.numerics.arrays import Array


def cause_of(model: Model, ensemble: Ensemble, alarm: CrossingContext) -> Cause:
    cause = ensemble.explain(alarm)
    if cause is None:
        assert model.attribution is not None
        cause = model.attribution.explain(alarm.recent.rows, alarm.run_length)
    return _for_all_columns(model, ensemble.columns, cause)


def only_blamable(cause: Cause, blamable: Array) -> Cause | None:
    """None if all its evidence is against features that may not be blamed."""
    evidence = cause.evidence.copy()
    evidence[: len(blamable)][~blamable] = 0
    return Cause(cause.length, evidence) if evidence.any() else None


def further_cause(
    model: Model, recent: Block, since_alarm: int, unseen: int, blamable: Array
) -> tuple[str, Cause] | None:
    """A new cause during a change, and what found it. The last `unseen` rows are new to this."""
    if failed_check := model.checks.newly_failed(recent.standardised, unseen):
        return failed_check
    if not model.attribution:
        return None
    rows = recent.rows[-since_alarm:]
    cause = further_change.further_change(model.attribution, rows, model.parameters.arl)
    if cause:
        cause = only_blamable(_for_all_columns(model, model.attribution.columns, cause), blamable)
    return (further_change.NAME, cause) if cause else None


def _for_all_columns(model: Model, columns: Array, cause: Cause) -> Cause:
    evidence = np.zeros(len(model.columns.source))
    evidence[columns] = cause.evidence
    return Cause(cause.length, evidence)
