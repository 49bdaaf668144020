"""What every format of readings is decoded to."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from nncusum_stream.tabular.cells import (
    LONGEST_NAME,
    Cell,
    RecordError,
    as_text,
    storable,
    to_cell,
)
from nncusum_stream.tabular.dates import seconds_in, time_of_day
from nncusum_stream.tabular.times import to_seconds

HOSTS = (
    *("host", "host.name", "hostname", "host_name", "instance", "k8s.pod.name", "agent_host"),
    *("service.instance.id", "host.id", "k8s.node.name", "container.name", "service.name"),
    *("device_id", "deviceId", "device", "machine", "node", "source", "server", "pod", "job"),
)
"""Labels that name where a reading is from, the surest first."""


class Sample(NamedTuple):
    """Values that were taken together."""

    name: str  # of the measurement or the metric, as its producer has it
    labels: Mapping[str, str]
    values: Mapping[str, Cell]  # by metric
    time: float  # in seconds; NaN if it has none

    @property
    def fields(self) -> dict[str, Cell]:
        """Those that a key or a filter may name."""
        return {"name": self.name, "__name__": self.name, **self.labels}


class Samples(list[Sample]):
    """A decoded value that holds readings."""


def host_of(labels: Mapping[str, str]) -> str | None:
    if "job" in labels and "instance" in labels:  # by Prometheus; any `host` is then of a request
        return labels["instance"]
    return next((labels[name] for name in HOSTS if name in labels), None)


def measured(name: str, tags: Mapping[str, str], fields: Mapping[str, Cell], time: float) -> Sample:
    return Sample(name, tags, {metric_name(name, field): v for field, v in fields.items()}, time)


def metric_name(measurement: str, field: str) -> str:
    """InfluxDB's model: the field `free` of the measurement `disk` is the metric `disk.free`."""
    return measurement if field == "value" else f"{measurement}.{field}"


def as_labels(pairs: Mapping[Any, Any]) -> dict[str, str]:
    """An empty label is the same as none."""
    if all(type(text) is str and _is_plain(name, text) for name, text in pairs.items()):
        return dict(pairs)
    texts = {storable(str(name)): as_text(to_cell(value)) for name, value in pairs.items()}
    return {name: text for name, text in texts.items() if text}


def _is_plain(name: Any, text: str) -> bool:
    return type(name) is str and 0 < len(text) <= LONGEST_NAME and (name + text).isascii()


def time_in(value: Any, day_first: bool | None = None) -> float:
    """NaN if there is none. Raises `RecordError` for one that cannot be read.

    Unless it is told, a date with dots has its day first, and so has one that cannot but.
    """
    if value is None or value == "":
        return math.nan
    if type(value) in (int, float) and (seconds := to_seconds(value)) and seconds == seconds:
        return seconds
    orders = [day_first or False]
    if day_first is None and isinstance(value, str):
        orders = [True] if "." in value[:3] else [False, True]
    for order in orders:
        if not math.isnan(seconds := seconds_in(value, order)):
            return seconds
    if not math.isnan(seconds := time_of_day(value)):
        return seconds
    raise RecordError("value", f"{value!r:.40} is not a time")
