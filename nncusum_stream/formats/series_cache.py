"""A producer sends the same series again and again, so what `Shaping` made of them is kept."""

from collections.abc import Collection, Sequence
from typing import Any

from nncusum_stream.formats.extraction import ExtractedRows
from nncusum_stream.formats.producers import telegraf
from nncusum_stream.formats.producers.sample import Samples

_MOST_KEPT, _MOST_VALUES = 50_000, 64  # by judgement, against the memory that they take

Kind = tuple[Any, ...]
"""All that decides a record's stream and the names of its series."""

Numbers = tuple[Kind, Collection[float], float]  # with its values and its time


def numbers_in(parsed: Any, record_key: bytes | None) -> Numbers | None:
    """Of a record that is one sample with numbers alone."""
    sample = telegraf.lone_sample(parsed) if type(parsed) is dict else _lone_sample(parsed)
    if sample is None or len(sample[2]) > _MOST_VALUES:
        return None
    name, labels, values, time = sample
    kind = type(parsed), record_key, name, tuple(labels.items()), tuple(values)
    return kind, values.values(), time


def _lone_sample(parsed: Any) -> Any:
    is_lone = type(parsed) is Samples and len(parsed) == 1
    return parsed[0] if is_lone and set(map(type, parsed[0].values.values())) == {float} else None


class SeriesNameCache(dict[Kind, tuple[str, Sequence[str]]]):
    """A stream's key and the names of the series, for one layout."""

    def learn(self, numbers: Numbers, shaped: ExtractedRows) -> None:
        """From a record that has been read without fault."""
        if len(self) >= _MOST_KEPT:
            self.clear()
        for key, readings in shaped.readings.items():
            if len(readings) == len(numbers[1]):
                self[numbers[0]] = key or "", [reading.name for reading in readings]
