"""Events in plain words."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

from nncusum_stream.detection.events import SILENCE

_VERBS = {
    "up": "rose",
    "down": "fell",
    "wider": "varies more",
    "narrower": "varies less",
    "stuck": "is stuck",
    "missing": "is missing",
    "relation": "moves differently beside the others",
}


def printable(text: str) -> str:
    """Users' text with nothing in it that a terminal or a log would act on."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def iso_time(milliseconds: int | None) -> str:
    """Empty for a record with no timestamp, or with one that no calendar holds."""
    if milliseconds is None or not 0 <= milliseconds < 253_402_300_800_000:
        return ""
    moment = datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=milliseconds)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def when(milliseconds: int | None) -> str:
    """
    >>> when(1772323200000)
    '2026-03-01 00:00:00 UTC'
    """
    return (text := iso_time(milliseconds)) and f"{text[:10]} {text[11:19]} UTC"


def length(seconds: float) -> str:
    """
    >>> length(90), length(7300)
    ('90 s', '2 h')
    """
    units = (86_400, "days"), (3600, "h"), (60, "min")
    size, unit = next((each for each in units if seconds >= 2 * each[0]), (1, "s"))
    return f"{max(seconds, 0) / size:,.0f} {unit}"


def on_silence(event: Mapping[str, Any]) -> str:
    """Empty for any other event."""
    if event.get("triggered_by") != SILENCE:
        return ""
    is_back = event["kind"] == "recovery"
    return "sends again" if is_back else f"has sent nothing for {length(event['threshold'])}"


def headline(event: Mapping[str, Any]) -> str:
    if silence := on_silence(event):
        return f"{event['kind']}: {silence}"
    if event["kind"] == "recovery":
        return f"recovery at row {event['index']:,}, normal since row {event['change_index']:,}"
    lead = f": {movement(event['features'][0])}" if event["features"] else ""
    size = f", severity {severity(event)}" * bool(severity(event))
    like = f", {likeness(event)}" * bool(likeness(event))
    rows = f"change at row {event['index']:,}, began near row {event['change_index']:,}"
    return rows + size + like + lead


def likeness(event: Mapping[str, Any]) -> str:
    earlier = event.get("resembles")
    return "" if earlier is None else f"like the change of row {earlier:,}"


def severity(event: Mapping[str, Any]) -> str:
    """Empty for a recovery, and for a change that an earlier release raised."""
    size = event.get("severity")
    return "" if size is None else f"{size:,.{int(size < 100)}f}"


def movement(feature: Mapping[str, Any]) -> str:
    """
    >>> movement({"name": "flow", "moved": "down", "reference_level": 32.1,
    ...           "reference_spread": 0.52, "recent_level": 30.04, "recent_spread": 0.6})
    'flow fell from 32.10 ± 0.52 to 30.04 ± 0.60'
    """
    name = printable(feature["name"])
    start = f"{'feature ' * name.isdigit()}{name} {_VERBS[feature['moved']]}"
    if feature["moved"] in ("missing", "relation"):
        return start
    before, after = (
        _figures(feature[f"{side}_level"], feature[f"{side}_spread"], feature["reference_spread"])
        for side in ("reference", "recent")
    )
    return f"{start}{'' if feature['moved'] in ('up', 'down') else ':'} from {before} to {after}"


def _figures(level: float, spread: float, unit: float) -> str:
    """To two significant digits of `unit`."""
    if not 1e-6 < unit < 1e9 or abs(level) > 1e15:
        return f"{level:.6g} ± {spread:.2g}"
    places = max(1 - math.floor(math.log10(unit)), 0)
    return f"{level:,.{places}f} ± {spread:,.{places}f}"
