"""This module checks a fitted model against its own reference.

A reference should come from one source, and a detector that reads it should raise no more alarms
than the false-alarm rate allows. It comes as segments: tables of rows that are consecutive in time.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from scipy.special import pdtr

from nncusum_stream.detection.api.detector import Detector
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.fitting.model import Model
from nncusum_stream.detection.methods import DEFAULT_METHOD
from nncusum_stream.detection.preprocess.interleaving import are_interleaved
from nncusum_stream.tabular.sources import SEVERAL_SOURCES_NOTE
from nncusum_stream.tabular.table import Table

# By judgement, these keep the replay of the reference under a second.
_MAX_ROWS = 20_000
_MAX_VALUES = 1_000_000
_MAX_SEGMENTS = 20

_CONFIDENCE = 0.95  # the conventional level, for the one-sided Poisson test of the count of alarms


class Remedies(NamedTuple):
    """Remedies are the advice in a warning, in terms of the caller's own arguments or flags."""

    separate_sources: str
    ignore_feature: str  # a template that takes the feature's name


def with_self_check(model: Model, segments: Sequence[Table], remedies: Remedies) -> Model:
    """Return the model with a warning added for each check that its reference fails."""
    warnings = list(model.warnings)
    longest = max(segments, key=lambda segment: len(segment.values))
    is_known_mixture = any(warning.startswith(SEVERAL_SOURCES_NOTE) for warning in warnings)
    if not is_known_mixture and are_interleaved(longest.values):
        warnings.append(
            f"{SEVERAL_SOURCES_NOTE}, since its values leap between levels:"
            f" {remedies.separate_sources}"
        )
    # Without times, a trend is extrapolated from the reference's end, and does not fit its start.
    can_replay = not model.baseline.trends or longest.times is not None
    if model.parameters.method == DEFAULT_METHOD and can_replay:
        alarms, rows = _replay(model, segments)
        if alarms and pdtr(len(alarms) - 1, rows / model.parameters.arl) > _CONFIDENCE:
            warnings.append(_alarm_warning(alarms, remedies))
    return replace(model, warnings=tuple(warnings))


def _replay(model: Model, segments: Sequence[Table]) -> tuple[list[Event], int]:
    """Run a detector over each segment, and return the alarms and the number of rows read.

    The alarms' rows are counted through all the segments.
    """
    max_rows = min(_MAX_ROWS, _MAX_VALUES // len(model.names))
    alarms = []
    rows = 0
    for segment in segments[:_MAX_SEGMENTS]:
        part = segment.part(slice(max_rows - rows))
        events = Detector(model.fixed, model.parameters.seed, rows).update(part.values, part.times)
        alarms += [event for event in events if event.kind == "change"]
        rows += len(part.values)
    return alarms, rows


def _alarm_warning(alarms: Sequence[Event], remedies: Remedies) -> str:
    times = "once," if len(alarms) == 1 else f"{len(alarms)} times, first"
    warning = f"the detector alarms on the reference itself {times} at row {alarms[0].index:,}"
    warning += ": cut those rows out if they are not normal"
    top_features = Counter(alarm.features[0].name for alarm in alarms if alarm.features)
    for name, _ in top_features.most_common(1):
        warning += f", or use {remedies.ignore_feature.format(name)}"
    return f"{warning}; if it is several sources, {remedies.separate_sources}"
