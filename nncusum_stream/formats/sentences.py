"""Events in plain words."""

import math
from collections.abc import Mapping
from typing import Any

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


def headline(event: Mapping[str, Any]) -> str:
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
        _figures(feature[f"{when}_level"], feature[f"{when}_spread"], feature["reference_spread"])
        for when in ("reference", "recent")
    )
    return f"{start}{'' if feature['moved'] in ('up', 'down') else ':'} from {before} to {after}"


def _figures(level: float, spread: float, unit: float) -> str:
    """To two significant digits of `unit`."""
    if not 1e-6 < unit < 1e9 or abs(level) > 1e15:
        return f"{level:.6g} ± {spread:.2g}"
    places = max(1 - math.floor(math.log10(unit)), 0)
    return f"{level:,.{places}f} ± {spread:,.{places}f}"
