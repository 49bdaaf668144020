"""The JSON that Prometheus answers to a range query, or that promtool prints of it."""

import re
from collections.abc import Callable, Iterator
from typing import IO

import msgspec

from nncusum_stream.formats.exports.parts import FilePart
from nncusum_stream.formats.producers.sample import Sample, Samples, as_labels, time_in
from nncusum_stream.tabular.cells import to_number

_START = re.compile(
    rb'[\s\xef\xbb\xbf\xff\xfe]*(\[\s*\{\s*"metric"\s*:\s*\{|\{.*"(resultType|errorType)"'
    rb'|\{\s*"data"\s*:\s*\{\s*"result"\s*:\s*\[\s*\{\s*"metric")',
    re.S,
)
_MOST_CHARACTERS = 200_000_000


class _RangeSeries(msgspec.Struct):
    metric: dict[str, str]
    values: list[tuple[float, str | float]] = []


class _Data(msgspec.Struct, rename="camel"):
    result_type: str
    result: msgspec.Raw


class _Answer(msgspec.Struct):
    data: _Data | None = None
    error: str = ""


def is_answer(start: bytes) -> bool:
    return bool(_START.match(start.replace(b"\0", b"")))


def whole(file: IO[str]) -> str:
    """One answer may be far longer than a record."""
    if len(text := file.read(_MOST_CHARACTERS)) == _MOST_CHARACTERS:
        raise ValueError(f"longer than {_MOST_CHARACTERS:,} characters: ask for a shorter range")
    return text.strip("\ufeff\x1a")


def expanded(documents: Iterator[FilePart], note: Callable[[str], None]) -> Iterator[FilePart]:
    """For answers that do not show at the start of their file."""
    for part in documents:
        data = part.value.get("data") if isinstance(part.value, dict) else None
        if part.text and isinstance(data, dict) and data.keys() >= {"resultType", "result"}:
            yield from parts(part.text.decode(), note)
        else:
            yield part


def parts(text: str, note: Callable[[str], None]) -> Iterator[FilePart]:
    for number, series in enumerate(_result(text), 1):
        labels = as_labels(series.metric)
        name = labels.pop("__name__", "value")  # a function such as rate() drops it
        if not series.values:
            note(f"{name} has no plain values, as a native histogram has none, and is left out")
        for time, written in series.values:
            if (value := to_number(written)) is None:
                raise ValueError(f"series {number}: {written!r:.40} is not a number")
            sample = Sample(name, labels, {name: value}, time_in(time))
            yield FilePart(f"series {number}", Samples([sample]))


def _result(text: str) -> list[_RangeSeries]:
    try:
        answer = msgspec.json.decode(text, type=_Answer | list[_RangeSeries])
        if isinstance(answer, list):
            return answer
        if answer.data is None:
            raise ValueError(f"the query failed: {answer.error:.200}")
        if answer.data.result_type != "matrix":
            raise ValueError(f"this is a {answer.data.result_type:.20}; ask /api/v1/query_range")
        return msgspec.json.decode(answer.data.result, type=list[_RangeSeries])
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(f"not the answer to a Prometheus range query: {error}") from None
