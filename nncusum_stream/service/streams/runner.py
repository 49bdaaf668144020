"""A stream's detector at work: rows in, events out, with the records that they came from."""

from typing import NamedTuple

from nncusum_stream.detection.api.detector import Detector
from nncusum_stream.detection.api.multi_state import MultiStateDetector
from nncusum_stream.detection.api.profile import Profile
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.lifecycle.score import odds_of
from nncusum_stream.service.streams.batch import RowBatch
from nncusum_stream.service.streams.snapshots import MOST_SNAPSHOTS, AlarmSnapshot
from nncusum_stream.service.streams.state import Journal, StreamState
from nncusum_stream.store.checkpoint_records import OpenChange, StreamSummary

_PIECE = 250  # rows read in one go. Derived: the detector's history then still has an alarm
_ROWS_PER_HEIGHT, _HEIGHTS = 25, 120  # of the small chart in `status` and on the page


class LocatedEvent(NamedTuple):
    """An event, and the record that held its row."""

    event: Event
    offset: int
    timestamp: int | None
    place: int
    onset_offset: int


class DetectorRunner:
    def __init__(
        self,
        profiles: list[Profile],
        state: StreamState,
        summary: StreamSummary,
        journal: Journal,
        seed: int,
        saved: bytes,
    ) -> None:
        """A profile for each normal state. With nothing `saved`, it is as at `state.began`."""
        self._state, self._summary, self._journal = state, summary, journal
        self.names = profiles[0].names
        self.uses_times = any(profile.uses_times for profile in profiles)
        self.detector: Detector | MultiStateDetector
        if saved and len(profiles) > 1:
            self.detector = MultiStateDetector.from_bytes(profiles, saved)
        elif saved:
            self.detector = profiles[0].restore(saved)
        elif len(profiles) > 1:
            self.detector = MultiStateDetector(
                profiles, *state.began, seed, state.memories, state.alarm_at
            )
        else:
            self.detector = profiles[0].take_over(
                *state.began, seed, state.memories, state.alarm_at
            )

    @property
    def leader(self) -> Detector:
        detector = self.detector
        return detector.leader if isinstance(detector, MultiStateDetector) else detector

    def set_alarm_at(self, alarm_at: float) -> None:
        """For the rows from here on. Those in the journal stay judged as they were."""
        if alarm_at != self._state.alarm_at:
            self.detector.alarm_at = self._state.alarm_at = alarm_at
            self._journal.give_up()

    def read(self, batch: RowBatch) -> list[LocatedEvent]:
        if len(batch.offsets) <= _PIECE:
            return self._read_piece(batch)
        pieces = (batch.part(first, first + _PIECE) for first in range(0, len(batch), _PIECE))
        return [found for piece in pieces for found in self._read_piece(piece)]

    def _read_piece(self, batch: RowBatch) -> list[LocatedEvent]:
        state, summary, first = self._state, self._summary, self.detector.count
        state.follow(first, batch)
        events, ratios, _ = self.detector.read(batch.table)
        _add_heights(summary.heights, first, (ratios / odds_of(state.alarm_at) ** 0.5).tolist())
        summary.count, summary.changed = first + len(ratios), self.detector.changed
        found = [self._note(event, batch, event.index - first) for event in events]
        if not summary.changed:
            summary.standing = None
        for snapshot in state.snapshots:
            if snapshot.is_due(summary.count):
                snapshot.take(self.leader, self.names, state.moments)
                self._journal.give_up()
        if len(state.moments) > 4 * _PIECE:
            state.trim()
        return found

    def _note(self, event: Event, batch: RowBatch, at: int) -> LocatedEvent:
        self._journal.give_up()  # so that no journal has a lesson to learn again
        if event.kind == "change":
            standing = OpenChange(event.index, batch.offsets[at], event.threshold, event.severity)
            self._summary.standing = standing
            self._state.snapshots = [*self._state.snapshots, AlarmSnapshot(event)][-MOST_SNAPSHOTS:]
        onset = self._state.onset_offset(event.change_index, event.index)
        return LocatedEvent(event, batch.offsets[at], batch.timestamps[at], batch.places[at], onset)


def _add_heights(peaks: list[float], first: int, ratios: list[float]) -> None:
    """`ratios` are those of the rows from the index `first` on."""
    done = 0
    while done < len(ratios):
        phase = (first + done) % _ROWS_PER_HEIGHT
        peak = round(max(ratios[done : done + _ROWS_PER_HEIGHT - phase]), 3)
        peaks.append(max(peak, peaks.pop()) if phase and peaks else peak)
        done += _ROWS_PER_HEIGHT - phase
    del peaks[:-_HEIGHTS]
