"""Running a stream's detector: rows go in, and events come out with their Kafka offsets."""

from typing import NamedTuple

from nncusum_stream.detection.api.detector import Detector
from nncusum_stream.detection.api.multi_state import MultiStateDetector
from nncusum_stream.detection.api.profile import Profile
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.lifecycle.score import odds_of
from nncusum_stream.detection.rules.rule_set import rules_from_text
from nncusum_stream.service.streams.batch import RowBatch
from nncusum_stream.service.streams.journal import Journal
from nncusum_stream.service.streams.snapshots import MAX_SNAPSHOTS, AlarmSnapshot
from nncusum_stream.service.streams.state import StreamState
from nncusum_stream.store.checkpoint_records import OpenChange, StreamSummary

# Rows read in one call. Derived: few enough that an alarm's rows are still in the detector's
# history when its snapshot is taken.
_CHUNK_ROWS = 250
_MAX_UNTRIMMED_ROWS = 4 * _CHUNK_ROWS  # in the offset index. By judgement, so that trims are rare
# The sparkline in `status` and on the live page. By judgement.
_ROWS_PER_PEAK = 25
_MAX_PEAKS = 120


class LocatedEvent(NamedTuple):
    """A LocatedEvent is an event with the Kafka record that held its row."""

    event: Event
    offset: int
    timestamp: int | None
    row_number: int  # within the record
    onset_offset: int  # of the record in which the change is estimated to have begun


class DetectorRunner:
    """A DetectorRunner feeds a detector, and keeps the stream's state and summary in step."""

    def __init__(
        self,
        profiles: list[Profile],
        state: StreamState,
        summary: StreamSummary,
        journal: Journal,
        seed: int,
        saved: bytes,
    ) -> None:
        """Restore the `saved` detector, or make one at `state.start`. Each profile is normal."""
        self._state = state
        self._summary = summary
        self._journal = journal
        self._profiles_use_times = any(profile.uses_times for profile in profiles)
        self.names = profiles[0].names
        self.detector: Detector | MultiStateDetector
        (count, was_changed), change = state.start, summary.open_change
        changed = change.features if was_changed and change and change.features else was_changed
        rules = rules_from_text(state.rules)
        arguments = count, changed, seed, state.memories, state.alarm_at, rules
        if len(profiles) == 1:
            [profile] = profiles
            self.detector = profile.restore(saved) if saved else profile.take_over(*arguments)
        elif saved:
            self.detector = MultiStateDetector.from_bytes(profiles, saved)
        else:
            self.detector = MultiStateDetector(profiles, *arguments)

    @property
    def leader(self) -> Detector:
        """The detector of the normal state that the stream is taken to be in."""
        detector = self.detector
        return detector.leader if isinstance(detector, MultiStateDetector) else detector

    @property
    def uses_times(self) -> bool:
        return self._profiles_use_times or self.leader.uses_times

    def replay(self, journal_rows: RowBatch, alarm_at: float, rules: str) -> None:
        """Read the journal's rows as they were first read, and use these settings from then on."""
        if journal_rows and self.detector.count < self._summary.count:
            self.detector.read(journal_rows.table)
        if (alarm_at, rules) != (self._state.alarm_at, self._state.rules):
            self.detector.alarm_at = self._state.alarm_at = alarm_at
            self.detector.rules = rules_from_text(rules)
            self._state.rules = rules
            self._journal.require_full_state()

    def read(self, batch: RowBatch) -> list[LocatedEvent]:
        if 0 < len(batch.offsets) <= _CHUNK_ROWS:  # the usual case, which needs no copy
            return self._read_chunk(batch)
        starts = range(0, len(batch), _CHUNK_ROWS)
        chunks = (batch.part(start, start + _CHUNK_ROWS) for start in starts)
        return [event for chunk in chunks for event in self._read_chunk(chunk)]

    def _read_chunk(self, batch: RowBatch) -> list[LocatedEvent]:
        state, summary = self._state, self._summary
        first = self.detector.count
        state.index_rows(first, batch)
        events, ratios, _ = self.detector.read(batch.table)
        _add_peaks(summary.peak_ratios, first, (ratios / odds_of(state.alarm_at) ** 0.5).tolist())
        summary.count = first + len(ratios)
        summary.changed = self.detector.changed
        located = [self._record_event(event, batch, event.index - first) for event in events]
        if not summary.changed:
            summary.open_change = None
        for snapshot in state.snapshots:
            if snapshot.needs_rows(summary.count):
                snapshot.copy_rows(self.leader, self.names, state.times)
                self._journal.require_full_state()
        if len(state.times) > _MAX_UNTRIMMED_ROWS:
            state.trim_index()
        return located

    def _record_event(self, event: Event, batch: RowBatch, row: int) -> LocatedEvent:
        """Note an event that was raised at this row of the batch."""
        state = self._state
        offset = batch.offsets[row]
        self._journal.require_full_state()  # so that a replay never has to train on a change
        if event.kind == "change":
            earlier = self._summary.open_change
            names = {f.name for f in event.features}.union(earlier.features if earlier else ())
            change = OpenChange(event.index, offset, event.threshold, event.severity, sorted(names))
            self._summary.open_change = change
            state.snapshots = [*state.snapshots, AlarmSnapshot(event)][-MAX_SNAPSHOTS:]
        else:
            self._summary.open_change = None
        onset = state.onset_offset(event.change_index, event.index)
        return LocatedEvent(event, offset, batch.timestamps[row], batch.row_numbers[row], onset)


def _add_peaks(peaks: list[float], first: int, ratios: list[float]) -> None:
    """Extend the sparkline by the ratios of statistic to threshold, from row `first` on."""
    done = 0
    while done < len(ratios):
        filled = (first + done) % _ROWS_PER_PEAK  # rows that the last peak already covers
        peak = round(max(ratios[done : done + _ROWS_PER_PEAK - filled]), 3)
        peaks.append(max(peak, peaks.pop()) if filled and peaks else peak)
        done += _ROWS_PER_PEAK - filled
    del peaks[:-_MAX_PEAKS]
