"""The `detect` command runs the workers' detector on files, with no broker and no store."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nncusum_stream.calibration.profile_set import ProfileSet
from nncusum_stream.cli.arguments import Detect
from nncusum_stream.cli.inputs import (
    check_columns,
    located_rows,
    read_reference,
    say_notes,
    vector_of,
    with_time_field,
)
from nncusum_stream.cli.profiles import FirstRowsBuffer, calibrate_files
from nncusum_stream.cli.terminal import feature_lines, plural, print_json, progress_bar, say
from nncusum_stream.detection.api.profile import Profile
from nncusum_stream.formats.exports.parts import LocatedRow
from nncusum_stream.formats.files import RowFile
from nncusum_stream.formats.sentences import format_severity, printable
from nncusum_stream.service.profiles.from_settings import (
    calibrator_for,
    extractor_for,
    load_profile_file,
)
from nncusum_stream.service.unused import describe_unused
from nncusum_stream.store.checkpoint_records import UnusedInput
from nncusum_stream.tabular.layout import Layout

if TYPE_CHECKING:
    from nncusum_stream.cli.chart import StreamChart

_ROWS_PER_STREAM = 500  # that are read at once. By judgement
_MAX_CHUNK_ROWS = 250_000  # bounds the memory of the rows that are read at once
_MAX_CHARTS = 50  # bounds memory. Among these keys, the first to change is drawn


def run(settings: Detect) -> None:
    _check_flags(settings)
    extractor = extractor_for(settings, settings.key_field, settings.keyed)
    calibrator = calibrator_for(settings, extractor)
    profiles = None
    if settings.profile:
        network = calibrator.parameters.network
        profiles = load_profile_file(
            settings.profile, settings.profile_key, settings, settings.keyed, network
        )
        extractor = replace(extractor, plain_json=profiles.layout.plain_json)
    file = RowFile(settings.file, settings.decimal, settings.encoding, extractor)
    rows: Iterator[LocatedRow] = located_rows(file, extractor)
    first = next(rows)
    rows = chain([first], rows)
    if settings.reference:
        references = [read_reference(path, settings, extractor) for path in settings.reference]
        profiles = calibrate_files(calibrator, references)
    elif profiles and not profiles.layout.time:
        profiles = profiles._replace(layout=with_time_field(profiles.layout, first.row))
    if profiles:
        check_columns(profiles.layout, file, first.row)
        _save(settings, profiles)

    first_rows = FirstRowsBuffer(calibrator, settings.learn_first, profiles)
    streams = _FileStreams(settings, profiles, first_rows)
    with progress_bar(f"Reading {file.name}") as show:
        # A pipe may be live, and then no alarm should wait for more rows.
        while chunk := list(islice(rows, streams.chunk_size if file.is_regular else 1)):
            streams.read(chunk)
            show(file.fraction)
    say_notes(file)
    streams.report(Path(file.name).name)
    streams.draw_chart(Path(file.name).name)


def _check_flags(settings: Detect) -> None:
    sources = settings.reference, settings.profile, settings.learn_first
    if sum(map(bool, sources)) != 1:
        raise ValueError("give one of --reference FILE, --learn-first N and --profile FILE")
    if settings.profile_key is not None and not settings.profile:
        raise ValueError("--profile-key needs --profile")
    if settings.plot and Path(settings.plot).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError("--plot: the name must end in .png, .svg or .pdf")
    if settings.save_profile and settings.learn_first and settings.keyed:
        raise ValueError("--save-profile needs a --reference where streams are by key")
    for path in filter(None, (settings.plot, settings.save_profile)):
        if not Path(path).parent.is_dir():
            raise ValueError(f"{path}: its folder does not exist")


def _save(settings: Detect, profiles: ProfileSet) -> None:
    if settings.save_profile:
        Path(settings.save_profile).write_bytes(profiles.to_bytes())


class _FileStream:
    """A _FileStream runs the detector of one key, and feeds its chart if it has one."""

    def __init__(
        self, layout: Layout, profile: Profile, learned_rows: int, settings: Detect, charted: bool
    ) -> None:
        self.layout = layout
        self.learned_rows = learned_rows  # how many first rows went into the profile
        self.detector = profile.take_over(
            learned_rows, seed=settings.seed, alarm_at=settings.alarm_at
        )
        self._uses_times = profile.uses_times
        self.chart: StreamChart | None = None
        if charted:
            from nncusum_stream.cli import chart  # matplotlib is slow to import

            self.chart = chart.StreamChart(profile, settings.alarm_at)

    def read(self, rows: list[LocatedRow]) -> list[tuple[int, dict[str, Any]]]:
        """Return each event that the rows raise, with the position of its row among them."""
        layout = self.layout
        start = self.detector.count
        values = np.array([vector_of(layout, row) for row in rows], float)
        times = [layout.seconds_of(row) for _, row, _ in rows] if self._uses_times else None
        trace = self.detector.trace(values, times, with_views=bool(self.chart))
        if self.chart:
            self.chart.add(start, trace, times or [layout.seconds_of(row) for _, row, _ in rows])
        positions = [event.index - start for event in trace.events]
        return [
            (position, {**asdict(event), "time": layout.time_of(rows[position].row)})
            for position, event in zip(positions, trace.events, strict=True)
        ]


class _FileStreams:
    """_FileStreams routes rows to a stream for each key, and prints the events in the file's order.

    Where streams are not by key, there is one stream, under the key None.
    """

    def __init__(
        self, settings: Detect, reference: ProfileSet | None, first_rows: FirstRowsBuffer
    ) -> None:
        self._settings = settings
        self._reference = reference
        self._first_rows = first_rows
        self._streams: dict[str | None, _FileStream] = {}
        self._changed_keys: list[str | None] = []  # one entry for each change
        self._unused = UnusedInput()

    @property
    def chunk_size(self) -> int:
        return min(_ROWS_PER_STREAM * max(len(self._streams), 1), _MAX_CHUNK_ROWS)

    def read(self, chunk: list[LocatedRow]) -> None:
        events = []
        for key, positions in self._route(chunk).items():
            raised = self._streams[key].read([chunk[position] for position in positions])
            events += [(positions[index], key, event) for index, event in raised]
        for _, key, event in sorted(events, key=lambda item: item[0]):
            self._print(event if key is None else {**event, "key": key})
            if event["kind"] == "change":
                self._changed_keys.append(key)

    def report(self, title: str) -> None:
        """Print the closing summary. Raises `ValueError` if no row could be watched."""
        streams = self._streams.values()
        self._first_rows.report_leftovers(any_watched=bool(streams))
        watched = sum(stream.detector.count - stream.learned_rows for stream in streams)
        if not watched and self._reference:
            raise ValueError(f"{title}: {self._reference.layout.no_features_error()}")
        for line in describe_unused(self._unused):
            say(line)
        changes = plural(len(self._changed_keys), "change") if self._changed_keys else "No change"
        keys = f" of {plural(len(streams), 'key')}" if self._settings.keyed else ""
        say(f"{changes} in {watched:,} observations{keys}.")

    def draw_chart(self, title: str) -> None:
        """Under --plot, draw the first key that changed, or else the first key."""
        for key in [*self._changed_keys, *self._streams]:
            if self._settings.plot and (chart := self._streams[key].chart):
                chart.draw(self._settings.plot, title if key is None else f"{title}, key {key}")
                return

    def _route(self, chunk: list[LocatedRow]) -> dict[str | None, list[int]]:
        """Return, by key, the positions of the rows that the detectors should read."""
        positions: dict[str | None, list[int]] = {}
        for position, (_, row, key) in enumerate(chunk):
            if stream := self._streams.get(key) or self._start(chunk[position]):
                self._unused.count_unknown(stream.layout.unknown_in(row))
                if stream.layout.has_feature(row):
                    positions.setdefault(key, []).append(position)
        return positions

    def _start(self, located: LocatedRow) -> _FileStream | None:
        """Handle a row whose key has no stream yet, and return the stream that should read it.

        Returns None if the row goes into the key's own reference instead.
        """
        key = located.key
        reference = self._reference
        if reference and key in reference.by_key:
            return self._add(key, reference.layout, reference.by_key[key])
        if reference and not self._first_rows.rows_needed:
            if reference.by_key:
                say(f"Key {key} has no reference of its own, and is judged against all the others.")
            return self._add(key, reference.layout, reference.profile)
        if learned := self._first_rows.add(located):
            self._add(key, learned.layout, learned.profile, self._first_rows.rows_needed)
            if not reference:
                _save(self._settings, learned)
        return None

    def _add(
        self, key: str | None, layout: Layout, profile: Profile, learned_rows: int = 0
    ) -> _FileStream:
        charted = bool(self._settings.plot) and len(self._streams) < _MAX_CHARTS
        self._streams[key] = _FileStream(layout, profile, learned_rows, self._settings, charted)
        return self._streams[key]

    def _print(self, event: dict[str, Any]) -> None:
        """Print the event as JSON, or as a row of a table whose headings precede the first."""
        if self._settings.as_json:
            print_json(event)
            return
        cells = {"EVENT": f"{event['kind']:8}"}
        if "key" in event:
            widest = max(len(printable(key or "")) for key in self._streams)
            cells["KEY"] = printable(event["key"]).ljust(max(widest, len("KEY")))
        cells |= {"ROW": f"{event['index']:>9,}", "ONSET": f"{event['change_index']:>9,}"}
        if event["time"]:
            cells["TIME"] = f"{printable(event['time']):4}"
        cells["SCORE"] = f"{event['score']:5.0f}"
        cells["SEVERITY"] = f"{format_severity(event):>8}"
        cells["TRIGGERED BY"] = f"{event['triggered_by'] or '':14}"
        if not self._changed_keys:
            print("".join(f"{_heading(name, cell)}  " for name, cell in cells.items()) + "FEATURES")
        start = "".join(f"{cell}  " for cell in cells.values())
        new_line = "\n" + " " * len(start)
        print((start + new_line.join(feature_lines(event))).rstrip(), flush=True)


def _heading(name: str, cell: str) -> str:
    return name.rjust(len(cell)) if name in ("ROW", "ONSET") else name.ljust(len(cell))
