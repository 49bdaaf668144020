"""Which source of evidence explains an alarm: the sentinels, the method or the baseline.

A cause is a length in rows and each watched column's evidence. `admitted` is the gate's word on
each varying feature, or a single True.
"""

from typing import TYPE_CHECKING

import numpy as np

from nncusum_stream.detection.arrays import Array
from nncusum_stream.detection.methods.interface import Locating
from nncusum_stream.detection.sentinels import culprits

if TYPE_CHECKING:
    from nncusum_stream.detection.profile import Parts


def first_cause(parts: "Parts", recent: Array, climb: int, admitted: Array) -> tuple[int, Array]:
    length, evidence = culprits(parts.sentinels, recent)
    if length or not parts.baseline:
        return max(length, 1), evidence
    varying = np.ascontiguousarray(recent[:, : parts.columns.varying])
    witness = parts.model if isinstance(parts.model, Locating) else parts.baseline
    length, evidence = witness.locate(varying, climb)
    if not (evidence * admitted).any():  # the method saw most in what the user ignores
        evidence = np.ones_like(evidence)
    return length, evidence * admitted


def further_cause(
    parts: "Parts", since_alarm: Array, unseen: int, admitted: Array
) -> tuple[int, Array] | None:
    """A new cause during a change, if there is one. The last `unseen` rows are new to this."""
    new = (
        culprits(parts.sentinels, since_alarm)[1]
        > culprits(parts.sentinels, since_alarm[:-unseen])[1]
    )
    if new.any():
        return culprits(parts.sentinels, np.where(new, since_alarm, np.float32(0)))
    found = parts.baseline and parts.baseline.further_change(since_alarm, parts.recipe.arl)
    return (found[0], found[1] * admitted) if found and (found[1] * admitted).any() else None
