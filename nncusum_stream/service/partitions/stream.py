"""One stream's detector, with what the service must remember beside it."""

import logging
import time
from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import msgspec

from nncusum_stream.detection.detector import Detector
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.fields.rows import Row
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.profile import Profile
from nncusum_stream.detection.storage.envelope import DamagedError, NewerFormatError
from nncusum_stream.formats.assembly import Assembler
from nncusum_stream.service.context import Context
from nncusum_stream.service.profiles.saved import Saved
from nncusum_stream.service.profiles.versions import Version
from nncusum_stream.store.checkpoints import Summary
from nncusum_stream.store.values import dump, load

log = logging.getLogger(__name__)

_BREAKS = 600
_ROWS_PER_HEIGHT, _HEIGHTS = 25, 120


class _State(msgspec.Struct):
    digest: str = ""  # of the reference version that the detector belongs to
    detector: bytes = b""
    memories: bytes = b""  # apart from the detector, which is of no use without its version
    # Offsets rise with the row index, except at these breaks.
    indices: list[int] = []
    offsets: list[int] = []
    learning: list[Any] = []
    timestamps: list[int | None] = []  # of the last of those rows. Format 1 kept none
    assembler: Assembler | None = None  # if it has had readings


class Stream:
    """With no version, it learns its own profile from its first rows."""

    def __init__(
        self,
        context: Context,
        key: str,
        version: Version | None,
        summary: Summary,
        stored: tuple[bytes | None, bytes | None] = (None, None),
    ) -> None:
        """Raises `DamagedError` if what was stored cannot be used."""
        self._context, self._key, self.summary = context, key, summary
        self.used = time.monotonic()
        self._state = load(_State, "checkpoint", stored[0]) if stored[0] else _State()
        self._detector: Detector | None = None
        self.uses_times = False
        self._detector_size = self._profile_size = 0
        self._unsaved_profile: bytes | None = None
        self.layout = version.layout if version else None
        profile, digest = (version.profile(key), version.edition.digest) if version else (None, "")
        try:
            if not version and stored[1]:
                self.layout, profile, _ = Saved.from_bytes(
                    stored[1], context.calibrator.recipe.network
                )
                self._profile_size = len(stored[1])
            if profile and self._state.detector and self._state.digest == digest:
                self._detector = profile.restore(self._state.detector)
                self._detector_size = len(self._state.detector)
                self.uses_times = profile.uses_times
            elif profile:
                self._begin(profile)
        except (DamagedError, NewerFormatError):
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise DamagedError(f"the stored detector cannot be used: {error!r}") from error
        self._state.digest, self._state.detector, self._state.memories = digest, b"", b""
        summary.learning = self._detector is None

    @property
    def size(self) -> int:
        """Roughly the bytes that it takes in memory, with the profile that it learned, if any."""
        rows = self._state.learning
        learning = 100 * len(rows) * len(rows[0]) if rows else 0
        detector = self._detector_size + 4 * self._profile_size  # a profile expands its pool
        open_rows = 600 * len(self._state.assembler.series) if self._state.assembler else 0
        return 10_000 + 80 * len(self._state.indices) + learning + detector + open_rows

    @property
    def assembler(self) -> Assembler:
        if self._state.assembler is None:
            self._state.assembler = Assembler()
        return self._state.assembler

    def learn(self, row: Row, timestamp: int | None, literal: bool) -> None:
        """Take a row as reference. The last one blocks for a calibration."""
        calibrator, rows = self._context.calibrator, self._state.learning
        rows.append(row)
        self._state.timestamps.append(timestamp)
        self.summary.count += 1
        if len(rows) < self._context.settings.learn_first:
            return
        timestamps = [None] * (len(rows) - len(self._state.timestamps)) + self._state.timestamps
        self._state.learning, self._state.timestamps = [], []
        self._context.health.busy_since["observations"] = time.monotonic()  # slow, but not stalled
        try:
            layout, notes = calibrator.layout([rows], literal)
            profile = calibrator.profile(layout, [rows], notes, timestamps=[timestamps])
        except ValueError as error:
            log.error(
                "Stream %r cannot use its first rows, and tries the next: %s", self._key, error
            )
            return
        for warning in profile.warnings:
            self._context.health.now_and_then(warning, logging.WARNING, f"Reference: {warning}")
        self.layout, self.summary.learning = layout, False
        self._unsaved_profile = Saved(layout, profile, {}).to_bytes()
        self._profile_size = len(self._unsaved_profile)
        self._begin(profile)

    def update(
        self, table: Array, offsets: Sequence[int], times: Sequence[float]
    ) -> list[tuple[int, Event, int]]:
        """For each event: the place of its row among these, the event, and its onset's offset."""
        assert self._detector is not None
        first, state = self._detector.count, self._state
        for index, offset in enumerate(offsets, first):
            if not state.indices or offset - index != state.offsets[-1] - state.indices[-1]:
                state.indices.append(index)
                state.offsets.append(offset)
        events, ratios, _ = self._detector.trace(table, times or None)
        found = [(event.index - first, event, self._onset_offset(event)) for event in events]
        del state.indices[:-_BREAKS], state.offsets[:-_BREAKS]
        self._chart(first, ratios.tolist())
        self.summary.count, self.summary.changed = self._detector.count, self._detector.changed
        return found

    def stored(self) -> tuple[Summary, bytes, bytes | None]:
        detector = self._detector.to_bytes() if self._detector else b""
        self._detector_size = len(detector)
        profile, self._unsaved_profile = self._unsaved_profile, None
        memories = self._detector.memories if self._detector else b""
        state = msgspec.structs.replace(self._state, detector=detector, memories=memories)
        return self.summary, dump(state), profile

    def _begin(self, profile: Profile) -> None:
        summary, seed = self.summary, self._context.settings.seed
        self._detector = profile.take_over(
            summary.count, summary.changed, seed, self._state.memories
        )
        self._detector_size, self.uses_times = self._detector.nbytes, profile.uses_times

    def _onset_offset(self, event: Event) -> int:
        """Exact within the last breaks before the event; for an older onset, the oldest of them."""
        indices, offsets = self._state.indices, self._state.offsets
        oldest = max(bisect_right(indices, event.index) - _BREAKS, 0)
        at = bisect_right(indices, event.change_index) - 1
        return offsets[oldest] if at < oldest else offsets[at] + event.change_index - indices[at]

    def _chart(self, first: int, heights: list[float]) -> None:
        peaks, done = self.summary.heights, 0
        while done < len(heights):
            phase = (first + done) % _ROWS_PER_HEIGHT
            peak = round(max(heights[done : done + _ROWS_PER_HEIGHT - phase]), 3)
            peaks.append(max(peak, peaks.pop()) if phase and peaks else peak)
            done += _ROWS_PER_HEIGHT - phase
        del peaks[:-_HEIGHTS]
