"""`detect`: the worker's detector on files."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nncusum_stream.cli import profiles
from nncusum_stream.cli.arguments import Detect
from nncusum_stream.cli.inputs import (
    check_columns,
    placed_rows,
    read_reference,
    say_notes,
    vectors,
    with_time_field,
)
from nncusum_stream.cli.terminal import feature_lines, print_json, progress_bar, say
from nncusum_stream.detection.api.profile import Profile
from nncusum_stream.formats.exports.parts import LocatedRow
from nncusum_stream.formats.files import RowFile
from nncusum_stream.formats.sentences import printable, severity
from nncusum_stream.service.profiles.from_settings import calibrator_for, extractor_for
from nncusum_stream.service.profiles.profile_set import ProfileSet
from nncusum_stream.service.unused import on_unused
from nncusum_stream.store.checkpoint_records import UnusedInput
from nncusum_stream.tabular.layout import Layout

if TYPE_CHECKING:
    from nncusum_stream.cli.chart import Chart

_CHUNK = 500  # rows of each stream
_MOST_CHARTS = 50  # keys, of which the first to change is drawn


def run(settings: Detect) -> None:
    _check(settings)
    extractor = extractor_for(settings, settings.key_field, settings.keyed)
    calibrator = calibrator_for(settings, extractor)
    saved = None
    if settings.profile:
        saved = ProfileSet.from_file(
            settings.profile,
            settings.profile_key,
            settings,
            settings.keyed,
            calibrator.parameters.network,
        )
    extractor = replace(extractor, literal=bool(saved and saved.layout.literal))
    file = RowFile(settings.file, settings.decimal, settings.encoding, extractor)
    rows: Iterator[LocatedRow] = placed_rows(file, extractor)
    first = next(rows)
    rows = chain([first], rows)
    if settings.reference:
        references = [read_reference(path, settings, extractor) for path in settings.reference]
        saved = profiles.calibrated(calibrator, references)
    if saved and settings.profile and not saved.layout.time:
        saved = saved._replace(layout=with_time_field(saved.layout, first.row))
    if saved:
        check_columns(saved.layout, file, first.row)
        _save(settings, saved)

    run = _Run(settings, saved, profiles.Learning(calibrator, settings.learn_first, saved))
    with progress_bar(f"Reading {file.name}") as show:
        # A pipe may be live, and then no alarm should wait for more rows.
        while chunk := list(islice(rows, run.chunk_size if file.is_regular else 1)):
            run.read(chunk)
            show(file.fraction)
    say_notes(file)
    run.finish(Path(file.name).name)


def _check(settings: Detect) -> None:
    if bool(settings.reference) + bool(settings.profile) + bool(settings.learn_first) != 1:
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


def _save(settings: Detect, saved: ProfileSet) -> None:
    if settings.save_profile:
        Path(settings.save_profile).write_bytes(saved.to_bytes())


class _FileStream:
    def __init__(
        self, layout: Layout, profile: Profile, learned: int, settings: Detect, charted: bool
    ) -> None:
        """Its first rows may have been `learned` from."""
        self.layout, self._uses_times, self.learned = layout, profile.uses_times, learned
        self.detector = profile.take_over(learned, seed=settings.seed, alarm_at=settings.alarm_at)
        self.chart: Chart | None = None
        if charted:
            from nncusum_stream.cli import chart  # matplotlib is slow to import

            self.chart = chart.Chart(profile, settings.alarm_at)

    def read(self, rows: list[LocatedRow]) -> list[tuple[int, dict[str, Any]]]:
        """Each event, with the place of its row among these."""
        layout, start = self.layout, self.detector.count
        times = [layout.seconds_of(row) for _, row, _ in rows] if self._uses_times else None
        trace = self.detector.trace(np.array(vectors(layout, rows), float), times, bool(self.chart))
        if self.chart:
            self.chart.add(start, trace, [layout.seconds_of(row) for _, row, _ in rows])
        places = [event.index - start for event in trace.events]
        return [
            (place, {**asdict(event), "time": layout.time_of(rows[place].row)})
            for place, event in zip(places, trace.events, strict=True)
        ]


class _Run:
    """A detector for each key, or just one under the key None."""

    def __init__(
        self, settings: Detect, saved: ProfileSet | None, learning: profiles.Learning
    ) -> None:
        self._settings, self._saved, self._learning = settings, saved, learning
        self._streams: dict[str | None, _FileStream] = {}
        self._changed: list[str | None] = []  # the key of each change
        self._unused = UnusedInput()

    @property
    def chunk_size(self) -> int:
        return _CHUNK * min(max(len(self._streams), 1), _CHUNK)

    def read(self, chunk: list[LocatedRow]) -> None:
        places: dict[str | None, list[int]] = {}
        for place, (_, row, key) in enumerate(chunk):
            if stream := self._streams.get(key) or self._begin(chunk[place]):
                self._unused.count_unknown(stream.layout.unknown_in(row))
                if stream.layout.has_feature(row):
                    places.setdefault(key, []).append(place)
        events = [
            (own[at], key, event)
            for key, own in places.items()
            for at, event in self._streams[key].read([chunk[place] for place in own])
        ]
        for _, key, event in sorted(events, key=lambda item: item[0]):
            self._print(event if key is None else {**event, "key": key})
            self._changed += [key] * (event["kind"] == "change")

    def finish(self, title: str) -> None:
        settings, streams, changes = self._settings, self._streams, len(self._changed)
        self._learning.finish(any_done=bool(streams))
        read = sum(stream.detector.count - stream.learned for stream in streams.values())
        if not read and self._saved:
            raise ValueError(f"{title}: {self._saved.layout.unrelated()}")
        for line in on_unused(self._unused):
            say(line)
        keys = f" of {len(streams):,} key{'s' * (len(streams) > 1)}" if settings.keyed else ""
        say(f"{changes or 'No'} change{'s' * (changes > 1)} in {read:,} observations{keys}.")
        for key in [*self._changed, *streams]:
            if settings.plot and (chart := streams[key].chart):
                chart.draw(settings.plot, title if key is None else f"{title}, key {key}")
                break

    def _begin(self, placed: LocatedRow) -> _FileStream | None:
        """The stream of a key's first row. None if the row is taken for its reference."""
        key, given, settings = placed.key, self._saved, self._settings
        is_known = bool(given and key in given.own)
        learned = 0 if is_known else self._learning.wanted
        if (saved := self._learning.take(placed) if learned else given) is None:
            return None
        is_charted = bool(settings.plot) and len(self._streams) < _MOST_CHARTS
        profile = saved.own.get(key or "", saved.profile)
        self._streams[key] = _FileStream(saved.layout, profile, learned, settings, is_charted)
        if not given:
            _save(settings, saved)
        elif saved.own and not is_known:
            say(f"Key {key} has no reference of its own, and is judged against all the others.")
        return None if learned else self._streams[key]

    def _print(self, event: dict[str, Any]) -> None:
        if self._settings.as_json:
            print_json(event)
            return
        cells = {"EVENT": f"{event['kind']:8}"}
        if "key" in event:
            widest = max(len(printable(key or "")) for key in self._streams)
            cells["KEY"] = printable(event["key"]).ljust(max(widest, 3))
        cells |= {"ROW": f"{event['index']:>9,}", "ONSET": f"{event['change_index']:>9,}"}
        if event["time"]:
            cells["TIME"] = f"{printable(event['time']):4}"
        cells["SCORE"] = f"{event['score']:5.0f}"
        cells["SEVERITY"] = f"{severity(event):>8}"
        cells["TRIGGERED BY"] = f"{event['triggered_by'] or '':14}"
        if not self._changed:
            print("".join(f"{_heading(name, cell)}  " for name, cell in cells.items()) + "FEATURES")
        start = "".join(f"{cell}  " for cell in cells.values())
        print((start + f"\n{' ' * len(start)}".join(feature_lines(event))).rstrip(), flush=True)


def _heading(name: str, cell: str) -> str:
    return name.rjust(len(cell)) if name in ("ROW", "ONSET") else name.ljust(len(cell))
