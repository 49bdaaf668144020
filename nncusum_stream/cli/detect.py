"""`detect`: the worker's detector on files."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nncusum_stream.cli.arguments import Detect
from nncusum_stream.cli.inputs import Placed, check_columns, read_reference, vectors
from nncusum_stream.cli.terminal import feature_lines, print_json, progress_bar, say
from nncusum_stream.detection.profile import Profile
from nncusum_stream.formats.files import RowFile
from nncusum_stream.formats.layout import Layout
from nncusum_stream.formats.sentences import printable, severity
from nncusum_stream.service.profiles.recipes import calibrator_for
from nncusum_stream.service.profiles.saved import dump_profile, load_profile
from nncusum_stream.service.settings import Detection, flag

if TYPE_CHECKING:
    from nncusum_stream.cli.chart import Chart

_CHUNK = 500


def run(settings: Detect) -> None:
    if bool(settings.reference) + bool(settings.profile) + bool(settings.learn_first) != 1:
        raise ValueError("give one of --reference FILE, --learn-first N and --profile FILE")
    if settings.plot and Path(settings.plot).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError("--plot: the name must end in .png, .svg or .pdf")
    for path in filter(None, (settings.plot, settings.save_profile)):
        if not Path(path).parent.is_dir():
            raise ValueError(f"{path}: its folder does not exist")
    file = RowFile(settings.file, settings.decimal, settings.encoding)
    rows: Iterator[Placed] = ((f"{file.name}: {place}", row) for place, row in file)
    first = next(rows)
    rows = chain([first], rows)
    layout, profile = _profile(settings, rows)
    check_columns(layout, file, first[1])
    if settings.save_profile:
        Path(settings.save_profile).write_bytes(dump_profile(layout, profile))

    detector = profile.take_over(settings.learn_first, seed=settings.seed)
    chart, changes = _chart(settings, profile), 0
    # A pipe may be live, and then no alarm should wait for more rows.
    size = _CHUNK if file.is_regular else 1
    with progress_bar(f"Reading {file.name}") as show:
        while chunk := list(islice(rows, size)):
            start, table = detector.count, np.array(vectors(layout, chunk), float)
            times = [layout.seconds_of(row) for _, row in chunk] if profile.uses_times else None
            trace = detector.trace(table, times, with_views=bool(chart))
            for event in trace.events:
                time = layout.time_of(chunk[event.index - start][1])
                _print({**asdict(event), "time": time}, settings.as_json, not changes)
                changes += event.kind == "change"
            if chart:
                chart.add(start, trace, [layout.time_of(row) for _, row in chunk])
            show(file.fraction)
    read = detector.count - settings.learn_first
    say(f"{changes or 'No'} change{'s' * (changes > 1)} in {read:,} observations.")
    if chart and settings.plot:
        chart.draw(settings.plot, Path(file.name).name)


def _profile(settings: Detect, rows: Iterator[Placed]) -> tuple[Layout, Profile]:
    calibrator = calibrator_for(settings)
    if settings.profile:
        fixed = set(Detection.model_fields) - {"seed", "network"}
        if given := sorted(fixed & settings.model_fields_set):
            raise ValueError(
                f"{flag(given[0])} is fixed in a saved profile; calibrate again to change it"
            )
        return load_profile(Path(settings.profile).read_bytes(), calibrator.recipe.network)
    stretches = [read_reference(path, settings) for path in settings.reference]
    if settings.learn_first:
        stretches = [list(islice(rows, settings.learn_first))]
        if len(stretches[0]) < settings.learn_first:
            raise ValueError(f"--learn-first is too large: the file has {len(stretches[0])} rows")
    plain = [[row for _, row in stretch] for stretch in stretches]
    layout, notes = calibrator.layout(list(chain(*plain)))
    vectors(layout, chain(*stretches))
    with progress_bar("Calibrating") as show:
        profile = calibrator.profile(layout, plain, notes, show)
    kind = "dependent" if profile.dependent else "independent"
    say(
        f"Reference: {profile.rows:,} {kind} rows of {len(profile.names)} features."
        f" One false alarm per {profile.arl:,.0f} observations."
    )
    for warning in profile.warnings:
        say(f"  note: {warning}")
    return layout, profile


def _chart(settings: Detect, profile: Profile) -> "Chart | None":
    if not settings.plot:
        return None
    from nncusum_stream.cli.chart import Chart  # matplotlib is slow to import

    return Chart(profile)


def _print(event: dict[str, Any], as_json: bool, first: bool) -> None:
    if as_json:
        print_json(event)
        return
    time = printable(event["time"] or "")
    columns = "{:8}  {:>9}  {:>9}  " + (f"{{:{max(len(time), 4)}}}  " if time else "{:.0}")
    columns += "{:>8}  {:14}  "
    if first:
        print(
            columns.format("EVENT", "ROW", "ONSET", "TIME", "SEVERITY", "TRIGGERED BY") + "FEATURES"
        )
    rows = f"{event['index']:,}", f"{event['change_index']:,}"
    start = columns.format(event["kind"], *rows, time, severity(event), event["triggered_by"] or "")
    print((start + f"\n{' ' * len(start)}".join(feature_lines(event))).rstrip(), flush=True)
