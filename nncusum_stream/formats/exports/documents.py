"""Files of JSON or of line protocol: what a topic's records hold, one after another."""

import re
from collections.abc import Callable, Iterator
from typing import Any

from nncusum_stream.formats.exports.lines import Line, has_content
from nncusum_stream.formats.exports.parts import FilePart
from nncusum_stream.formats.json_text import parse_json
from nncusum_stream.formats.producers import influx
from nncusum_stream.tabular.rows import MOST_BYTES

_STRING = re.compile(r'"(?:[^\\"]++|\\.)*+"')
_DEFINITION = "CREATE DATABASE"  # heads what InfluxDB 1 exports


def is_json(line: str) -> bool:
    """Unlike a row of units, such as [°C], or of ids, such as {3F2504E0}."""
    return bool(re.match(r'\s*(\{\s*("|\}|$)|\[\s*([-\d"\[\]{]|null|true|false|NaN|Inf|$))', line))


def is_line_protocol(line: str) -> bool:
    return line.startswith(_DEFINITION) or influx.is_line_protocol(line.encode())


def json_parts(lines: Iterator[Line]) -> Iterator[FilePart]:
    """A document on each line, or else indented ones. The first line says which."""
    lines = (line for line in lines if has_content(line[1]))
    is_indented = None
    for number, line in lines:
        text = bytearray(line.encode())
        depth = _depth(line) if is_indented is not False else 0
        is_indented = is_indented or depth > 0
        while depth > 0 and (more := next(lines, None)):
            text += more[1].encode()
            depth += _depth(more[1])
            if len(text) > MOST_BYTES:
                raise ValueError(f"line {number}: this JSON is too long; save it as JSON Lines")
        whole = bytes(text).strip()
        yield FilePart(f"line {number}", _parsed(parse_json, number, whole), whole)


def line_protocol_parts(lines: Iterator[Line]) -> Iterator[FilePart]:
    for number, line in lines:
        if has_content(line) and not line.startswith(_DEFINITION):
            yield FilePart(f"line {number}", _parsed(influx.samples, number, line.encode()))


def _depth(line: str) -> int:
    bare = _STRING.sub("", line)
    return bare.count("[") + bare.count("{") - bare.count("]") - bare.count("}")


def _parsed(parse: Callable[[bytes], Any], number: int, text: bytes) -> Any:
    try:
        return parse(text)
    except ValueError as error:
        raise ValueError(f"line {number}: {error}") from None
