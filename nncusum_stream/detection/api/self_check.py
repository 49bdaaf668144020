"""Calibration's check of its own work: a reference should be one source, and raise no alarm."""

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
from nncusum_stream.tabular.sources import SEVERAL
from nncusum_stream.tabular.table import Table

# By judgement.
_MOST_ROWS, _MOST_VALUES = 20_000, 1_000_000  # that are read again, which takes under a second
_MOST_STRETCHES = 20
_SURE = 0.95  # that so many alarms are more than the false-alarm rate allows


class Advice(NamedTuple):
    """In the words of the caller's own options."""

    for_sources: str
    to_ignore: str  # a template for a feature's name


def self_checked(model: Model, stretches: Sequence[Table], remedies: Advice) -> Model:
    """The model, with a warning for each fault that shows."""
    notes = list(model.warnings)
    longest = max(stretches, key=lambda stretch: len(stretch.values))
    is_declared = any(note.startswith(SEVERAL) for note in notes)
    if not is_declared and are_interleaved(longest.values):
        notes.append(f"{SEVERAL}, since its values leap between levels: {remedies.for_sources}")
    # Without times, a trend is followed from the reference's end, and does not fit its start.
    can_replay = not model.baseline.trends or longest.times is not None
    is_checked = model.parameters.method == DEFAULT_METHOD and can_replay
    alarms, rows = _own_alarms(model, stretches) if is_checked else ([], 0)
    if alarms and pdtr(len(alarms) - 1, rows / model.parameters.arl) > _SURE:
        leads = Counter(alarm.features[0].name for alarm in alarms if alarm.features)
        times = "once," if len(alarms) == 1 else f"{len(alarms)} times, first"
        note = f"the detector alarms on the reference itself {times} at row {alarms[0].index:,}"
        note += ": cut those rows out if they are not normal"
        for lead, _ in leads.most_common(1):
            note += f", or use {remedies.to_ignore.format(lead)}"
        notes.append(f"{note}; if it is several sources, {remedies.for_sources}")
    return replace(model, warnings=tuple(notes))


def _own_alarms(model: Model, stretches: Sequence[Table]) -> tuple[list[Event], int]:
    """With rows counted through all the stretches, and how many were read."""
    most = min(_MOST_ROWS, _MOST_VALUES // len(model.names))
    fixed = replace(model, parameters=replace(model.parameters, adapt=0))
    alarms, read = [], 0
    for stretch in stretches[:_MOST_STRETCHES]:
        part = stretch.part(slice(most - read))
        events = Detector(fixed, model.parameters.seed, read).update(part.values, part.times)
        alarms += [event for event in events if event.kind == "change"]
        read += len(part.values)
    return alarms, read
