"""A stream that takes its first rows as its own reference. The last of them blocks to calibrate."""

import logging

from nncusum_stream.calibration.accepted import refitted
from nncusum_stream.calibration.calibrator import are_paced
from nncusum_stream.detection.api.profile import model_of
from nncusum_stream.service.context import Context
from nncusum_stream.service.profiles.profile_set import ProfileSet
from nncusum_stream.service.profiles.versions import Version
from nncusum_stream.service.streams.batch import RowBatch
from nncusum_stream.service.streams.state import StreamState
from nncusum_stream.tabular.rows import Row

log = logging.getLogger(__name__)

_CANNOT = "Stream %r cannot use its first rows, and tries the next: %s"


def learn_first(
    context: Context, key: str, state: StreamState, row: Row, timestamp: int | None, literal: bool
) -> ProfileSet | None:
    """Under --learn-first, where those rows also decide what the features are."""
    rows = state.learning
    rows.append(row)
    state.timestamps.append(timestamp)
    if len(rows) < context.settings.learn_first:
        return None
    timestamps = state.timestamps
    state.learning, state.timestamps = [], []
    context.health.still_busy("observations")
    try:
        layout, notes = context.calibrator.layout([rows], literal)
        profile = context.calibrator.profile(layout, [rows], notes, timestamps=[timestamps])
    except ValueError as error:
        log.error(_CANNOT, key, error)
        return None
    for warning in profile.warnings:
        context.health.now_and_then(warning, logging.WARNING, f"Reference: {warning}")
    return ProfileSet(layout, profile, {})


def learn_as_new_key(
    context: Context, key: str, version: Version, rows: RowBatch
) -> ProfileSet | None:
    """A key that the reference lacks, with the version's features and settings."""
    context.health.still_busy("observations")
    if not (version.layout.dated or are_paced([rows.timestamps])):
        rows.times = []
    try:
        learned = ProfileSet(version.layout, refitted(version.shared, rows.table), {})
    except ValueError as error:
        log.error(_CANNOT, key, error)
        return None
    log.info("Key %s has learned its own reference from %d rows", key, len(rows))
    return learned


def still_fits(learned: ProfileSet, version: Version) -> bool:
    """Whether what a newcomer has learned is of this version's features and settings."""
    parameters = model_of(learned.profile).parameters
    return learned.layout == version.layout and parameters == model_of(version.shared).parameters
