"""Which part of a model explains an alarm: the column checks, the method or the attribution.

`recent` are standardised rows up to the alarm. `blamable` says which varying features may be
blamed, given what the user tolerates or ignores.
"""

import numpy as np

from nncusum_stream.detection.alarms import further_change
from nncusum_stream.detection.alarms.onset import Cause
from nncusum_stream.detection.model import Model
from nncusum_stream.detection.numerics.arrays import Array


def cause_of_crossing(model: Model, recent: Array, run_length: int, blamable: Array) -> Cause:
    if failed_check := model.checks.explain(recent, run_length):
        return failed_check
    if not (model.method and model.attribution):
        return Cause(1, np.zeros(recent.shape[1]))
    cause = model.method.explain(recent, run_length)
    length, evidence = cause or model.attribution.explain(recent, run_length)
    if not evidence[blamable].any():  # the method saw most in what the user ignores
        evidence = np.ones_like(evidence)
    return Cause(length, np.where(blamable, evidence, 0))


def further_cause(
    model: Model, since_alarm: Array, unseen: int, blamable: Array
) -> tuple[str, Cause] | None:
    """A new cause during a change, and what found it. The last `unseen` rows are new to this."""
    if failed_check := model.checks.newly_failed(since_alarm, unseen):
        return failed_check
    if not model.attribution:
        return None
    cause = further_change.further_change(model.attribution, since_alarm, model.recipe.arl)
    if not cause or not cause.evidence[blamable].any():
        return None
    return further_change.NAME, Cause(cause.length, np.where(blamable, cause.evidence, 0))
