r"""InfluxDB's line protocol: `measurement,tag=text field=1.5,other=2i 1772323200000000000`.

>>> [sample] = samples(b'disk,path=/My\\ Data free=5i,state="a, b" 1772323200000000000')
>>> sample.labels, sample.values, sample.time
({'path': '/My Data'}, {'disk.free': 5.0, 'disk.state': 'a, b'}, 1772323200.0)
"""

import re
from collections.abc import Mapping
from functools import lru_cache

from nncusum_stream.formats.producers.sample import Sample, Samples, measured, metric_name, time_in
from nncusum_stream.tabular.cells import LONGEST_NAME, Cell, RecordError
from nncusum_stream.tabular.rows import MOST_CONTAINERS, MOST_VALUES

# Every repeat is possessive, so the time taken is linear in the length.
_MEASUREMENT = r"(?:[^\\, \n]++|\\.)++"
_NAME = r"(?:[^\\,= \n]++|\\.)++"
_VALUE = r'"(?:[^\\"]++|\\[\s\S])*+"|[^," \r\n]++'
_TAG = re.compile(rf",({_NAME})=({_MEASUREMENT})")
_FIELD = re.compile(rf"({_NAME})=({_VALUE}),?")
_BETWEEN = r"(?:\s++|#[^\n]*+)*+"
_HEAD = rf"({_MEASUREMENT})((?:,{_NAME}={_MEASUREMENT})*+) ++"
_LINE = re.compile(
    rf"{_HEAD}({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)(?: ++(-?\d++))?+[ \t\r]*+(?:\n|\Z)"
)
# The usual line has no escapes, and only numbers, so it can be split.
_WORD, _FIGURE = r'[^\\,= "\n]{1,256}+', r"-?[0-9]++(?:\.[0-9]++|i)?+"
_PLAIN_LINE = re.compile(
    rf"({_WORD})((?:,{_WORD}={_WORD})*+) ({_WORD}={_FIGURE}(?:,{_WORD}={_FIGURE})*+)"
    r" ([0-9]++)(?:\n|\Z)"
)
_LONGEST_PLAIN = 1000  # characters whose names are kept. By judgement
_SKIPPED = re.compile(_BETWEEN)
_START = re.compile(rf'{_BETWEEN}(?![{{\["\0-\x1f]){_HEAD}{_NAME}=["\dtTfF.+-]'.encode())
_NUMBER = re.compile(r"([-+]?\d++)[iu]|([-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?)", re.A)
_TRUTH = dict.fromkeys(["t", "T", "true", "True", "TRUE"], 1.0)
_TRUTH |= dict.fromkeys(["f", "F", "false", "False", "FALSE"], 0.0)
_IN_MEASUREMENT, _IN_NAME, _IN_TEXT = (
    re.compile(rf"\\([{escapable}\\])") for escapable in (", ", ",= ", '"')
)


def is_line_protocol(value: bytes) -> bool:
    return b"=" in value and _START.match(value) is not None


def samples(value: bytes) -> Samples:
    if value.count(b"\n") > MOST_CONTAINERS or value.count(b"=") > MOST_VALUES:
        raise RecordError(
            "limit", f"more than {MOST_CONTAINERS:,} lines or {MOST_VALUES:,} values in one record"
        )
    text, found, at = value.decode(errors="backslashreplace"), Samples(), 0
    while (at := _SKIPPED.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        if line := _PLAIN_LINE.match(text, at):
            found.append(_plain_sample(*line.groups()))
        elif line := _LINE.match(text, at):
            found.append(_sample(*line.groups()))
        else:
            shown = text[at : at + 80].partition("\n")[0]
            raise RecordError("syntax", f"not line protocol: {shown!r}")
        at = line.end()
    return found


def _sample(measurement: str, tags: str, fields: str, time: str | None) -> Sample:
    labels = {_plain(name): _plain(text)[:LONGEST_NAME] for name, text in _TAG.findall(tags)}
    values = {_plain(name): _value(name, text) for name, text in _FIELD.findall(fields)}
    return measured(
        _plain(measurement, _IN_MEASUREMENT), labels, values, time_in(time and float(time))
    )


def lone_sample(value: bytes) -> Samples | None:
    """Quickly, of a record that is one plain line."""
    is_short = len(value) < _LONGEST_PLAIN and value.isascii() and value[:1].isalpha()
    line = _PLAIN_LINE.fullmatch(value.decode()) if is_short else None
    return Samples([_plain_sample(*line.groups())]) if line else None


def _plain_sample(measurement: str, tags: str, fields: str, time: str) -> Sample:
    words = f"{fields},".replace("i,", ",").replace("=", ",").split(",")
    naming = _cached_names if len(fields) + len(tags) < _LONGEST_PLAIN else _names
    labels, metrics = naming(measurement, tags, ",".join(words[:-1:2]))
    values = dict(zip(metrics, map(float, words[1::2]), strict=True))
    return Sample(measurement, labels, values, time_in(float(time)))


def _names(measurement: str, tags: str, fields: str) -> tuple[Mapping[str, str], list[str]]:
    labels = dict(tag.split("=") for tag in tags.split(",")[1:])
    return labels, [metric_name(measurement, field) for field in fields.split(",")]


_cached_names = lru_cache(20_000)(_names)


def _plain(text: str, escape: re.Pattern[str] = _IN_NAME) -> str:
    return escape.sub(r"\1", text) if "\\" in text else text


def _value(name: str, text: str) -> Cell:
    if text[0] == '"':
        return _plain(text[1:-1], _IN_TEXT)[: LONGEST_NAME + 1]
    if number := _NUMBER.fullmatch(text):
        return float(number[1] or number[2])
    if text not in _TRUTH:
        raise RecordError("value", f"{name:.60}: {text!r:.40} is not a value of line protocol")
    return _TRUTH[text]
