"""What commands print. Results go to standard output and all else to standard error."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from nncusum_stream.formats.sentences import (
    likeness,
    movement,
    on_silence,
    printable,
    severity,
    when,
)

_SHOWN_FEATURES = 3


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False, separators=(",", ":")), flush=True)


def print_alarm(alarm: Mapping[str, Any], remark: str = "", with_time: bool = False) -> None:
    stream = f"key {alarm['key']}" if alarm["key"] else f"partition {alarm['partition']}"
    start = f"{alarm['kind'].upper()} in {printable(stream)}"
    since = "began near" if alarm["kind"] == "change" else "normal since"
    parts = [f"{start} at row {alarm['index']:,}{remark}", f"{since} row {alarm['change_index']:,}"]
    parts += [f"severity {severity(alarm)}"] * bool(severity(alarm))
    if silence := on_silence(alarm):
        parts = [f"{start}: it {silence}"]
    print("; ".join(filter(None, [*parts, when(alarm.get("timestamp")) * with_time])))
    for line in feature_lines(alarm):
        print(f"  {line}")
    sys.stdout.flush()


def feature_lines(event: Mapping[str, Any]) -> list[str]:
    features = event["features"][:_SHOWN_FEATURES]
    lines = [f"{feature['share']:4.0%}  {movement(feature)}" for feature in features]
    return lines + [f"      {likeness(event)}"] * bool(likeness(event))


@contextmanager
def progress_bar(label: str, pulse: bool = False) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the fraction done. Only a terminal shows it."""
    console = Console(stderr=True)
    with Progress(
        *(TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task(printable(label), total=None if pulse else 1)
        yield lambda done: bar.update(task, completed=done)
