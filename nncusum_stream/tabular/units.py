"""Numbers that are written with their unit, as dashboards export them: "950 ms" beside "1.02 s"."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

_QUANTITY = re.compile(
    r"'?(?P<sign>[-+\u2212]?)(?P<currency>[$€£¥]?)(?P<digits>-?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?+)"
    r"(?P<space>\s?)(?P<unit>(?:[^\W\d_]|[%‰°℃℉$€£¥/])(?:[^\W\d_]|[%°/ ·^()]|[23](?!\d)){0,15})?"
)
_PREFIXES = {"n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2}
_PREFIXES |= {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15}
_PREFIXES |= {f"{letter}i": 1024.0**power for power, letter in enumerate("KMGTP", 1)}
_BASES = {
    "s",
    "B",
    "b",
    "bit",
    "bps",
    "p",
    "W",
    "Wh",
    "V",
    "VA",
    "var",
    "VAr",
    "VAR",
    "H",
    "A",
    "Ah",
    "J",
    "Ω",
}
_BASES |= {"Hz", "Pa", "bar", "m", "g", "L", "l", "N", "%", "°", "°C", "°F", "dB", "rpm", "ppm"}
_SECONDS = {"sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
_SECONDS |= {"d": 86_400, "day": 86_400, "week": 604_800, "year": 31_536_000}
_SPELLED_OUT = {"bytes": "B", "byte": "B", "bytes/s": "B/s", "t": "Mg"}
_MAGNITUDES = {"K": 1e3, "k": 1e3, "M": 1e6, "Mil": 1e6, "Bil": 1e9, "Tri": 1e12}  # of a count

_MOST_CODES = 20  # by judgement: so few values such as "2xx" or "4G" are names


class Quantity(NamedTuple):
    number: float
    unit: str
    is_plain: bool  # False if it could as well be a name


def parse(text: str) -> Quantity | None:
    """
    >>> parse("-18.2 °C"), parse("4G").is_plain, parse("12 days, 3:04")
    (Quantity(number=-18.2, unit='°C', is_plain=True), False, None)
    """
    found = _QUANTITY.fullmatch(text.strip())
    if not found or not (unit := f"{found['unit'] or ''} {found['currency']}".strip()):
        return None
    number = float(found["digits"]) * (1 if found["sign"] in ("", "+") else -1)
    is_known = _scale(unit)[0].partition("/")[0] in _BASES
    is_plain = is_known or bool(found["space"] or found["currency"]) or "." in found["digits"]
    return Quantity(number, unit, is_plain)


def convert(text: str, unit: str) -> float | None:
    """None unless it is a quantity of that kind. The unit of a plain count is "".

    >>> convert("1.02 s", "ms"), convert("1.5K req/s", "req/s"), convert("3 kg", "ms")
    (1020.0, 1500.0, None)
    """
    if (quantity := parse(text)) is None:
        return None
    (base, factor), (wanted, wanted_factor) = _scale(quantity.unit), _scale(unit)
    if base != wanted:
        return None
    if factor == wanted_factor:
        return quantity.number
    return float(f"{quantity.number * factor / wanted_factor:.15g}")  # as if it were written so


def unit_of(words: Sequence[str], bare: int) -> str | None:
    """The commonest in a column that also has so many `bare` numbers. None if it is text."""
    parsed = [(parse(word), count) for word, count in Counter(words).items()]
    units: Counter[str] = Counter()
    for quantity, count in parsed:
        if quantity and (quantity.is_plain or len(parsed) > _MOST_CODES):
            units[quantity.unit] += count
    if not units:
        return None
    unit = units.most_common(1)[0][0]
    base = _scale(unit)[0]
    if 2 * sum(count for other, count in units.items() if _scale(other)[0] == base) <= len(words):
        return None
    return "" if bare and not base else unit


@lru_cache(1000)
def _scale(unit: str) -> tuple[str, float]:
    """The base of a unit, and how many of that it is. One that is unknown is its own base."""
    first, _, rest = unit.partition(" ")
    if first in _MAGNITUDES:
        base, factor = _scale(rest)
        return base, factor * _MAGNITUDES[first]
    if seconds := _SECONDS.get(unit.removesuffix("s")):
        return "s", seconds
    unit = _SPELLED_OUT.get(unit, unit)
    amount = unit.partition("/")[0]
    for prefix, factor in _PREFIXES.items():
        if amount not in _BASES and amount.startswith(prefix) and amount[len(prefix) :] in _BASES:
            return unit[len(prefix) :], factor
    return unit, 1
