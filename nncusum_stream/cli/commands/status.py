"""`status`: the facts of the live page, in a terminal."""

import time
from contextlib import closing
from typing import Any

from nncusum_stream.cli.arguments import Status
from nncusum_stream.cli.terminal import print_json
from nncusum_stream.formats.sentences import headline, length, printable, when
from nncusum_stream.service.clients.cluster import Cluster
from nncusum_stream.service.clients.stores import connect_redis
from nncusum_stream.service.monitoring.status import read_status

_MOST_STREAMS = 30
_BARS = "▁▂▃▄▅▆▇█"


def run(settings: Status) -> None:
    redis = connect_redis(settings)
    with closing(Cluster(settings)) as cluster:
        status = read_status(settings, redis, cluster)
    if settings.key is not None:
        for part in ("streams", "alarms"):
            status[part] = [item for item in status[part] if item["key"] == settings.key]
    if settings.as_json:
        print_json(status)
    else:
        print("\n".join(map(printable, _lines(status))))


def _lines(status: dict[str, Any]) -> list[str]:
    reference, streams = status["reference"], status["streams"]
    lines = [f"Reference: {reference['state']}, {reference['pool_rows']:,} rows in the pool"]
    if reference["version"]:
        kind = "dependent" if reference["dependent"] else "independent"
        lines.append(
            "  version {version}: {rows:,} {kind} rows of {features} features;"
            " {method}, ARL {arl:,.0f}".format(**reference, kind=kind)
        )
    lines += [f"  calibration failed: {reference['problem']}"] * bool(reference["problem"])
    lines += [f"  {note}" for note in reference["notes"]]
    lines += [f"  note: {warning}" for warning in reference["warnings"]]
    lines.append(_on_workers(status["workers"]))
    if not status["partitions"]:
        return [
            *lines,
            "",
            f"There is no topic {status['topics']['observations']} yet: start a worker",
        ]

    headings = "PARTITION", "KEY", "STATE", "OBSERVATIONS", "LAG", "LAST SEEN"
    table = [[*headings, "STATISTIC (full is the threshold)"], *map(_row, streams[:_MOST_STREAMS])]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)]
    if len(streams) > _MOST_STREAMS:
        lines.append(f"and {len(streams) - _MOST_STREAMS:,} more: see --key or --json")
    for stream in streams[:_MOST_STREAMS]:
        if reason := stream["held_because"]:
            name = f"Key {stream['key']}" if stream["key"] else f"Partition {stream['partition']}"
            lines.append(f"{name} is held back: {reason}")
    for partition in status["partitions"]:
        lines += [f"Partition {partition['partition']}: {text}" for text in partition["notices"]]

    lines += ["", "Recent alarms:" + " none" * (not status["alarms"])]
    for alarm in status["alarms"][:10]:
        stream = alarm["key"] or f"partition {alarm['partition']}"
        lines.append(f"  {when(alarm['timestamp'])}  {stream}: {headline(alarm)}")
    letters = ", ".join(f"{count:,} {cause}" for cause, count in status["dead_letters"].items())
    return [*lines, f"Dead letters: {letters or 'none'}", *status["notes"]]


def _on_workers(workers: list[dict[str, Any]]) -> str:
    if not workers:
        return "Workers: none is alive, so nothing is being watched"
    page = f"; the live page is at {page}" if (page := workers[0]["page"]) else ""
    return f"Workers: {len(workers)} alive{page}"


def _row(stream: dict[str, Any]) -> list[str]:
    chart = "".join(_BARS[min(int(7 * height), 7)] for height in stream["statistic"][-30:])
    seen = stream["last_seen"]
    return [
        *map(str, (stream["partition"], stream["key"] or "-", stream["state"])),
        f"{stream['observations']:,}",
        f"{stream['lag']:,}",
        f"{when(seen)}, {length(time.time() - seen / 1000)} ago" if when(seen) else "never",
        chart,
    ]
