"""The Prometheus Kafka adapter: an object with a name, labels, a value and a timestamp."""

from typing import Any

from nncusum_stream.formats.producers.sample import Sample, Samples, as_labels, time_in
from nncusum_stream.tabular.cells import RecordError, storable, to_number

ROOTS = frozenset({"labels", "value"})
_PARTS = {"labels", "name", "timestamp", "value"}


def samples(parsed: Any) -> Samples | None:
    """None if it is something else."""
    each = parsed if isinstance(parsed, list) else [parsed]
    return Samples(map(_sample, each)) if each and _is_sample(each[0]) else None


def _is_sample(value: Any) -> bool:
    return (
        isinstance(value, dict)
        and isinstance(value.get("labels"), dict)
        and "value" in value
        and value.keys() <= _PARTS
        and isinstance(value.get("name") or value["labels"].get("__name__"), str)
    )


def _sample(value: Any) -> Sample:
    if not _is_sample(value):
        raise RecordError("shape", f"not a Prometheus sample: {value!r:.80}")
    labels = as_labels(value["labels"])
    name = storable(value.get("name") or value["labels"]["__name__"])
    labels.pop("__name__", None)
    if (number := to_number(value["value"])) is None:
        raise RecordError("value", f"{name:.60}: {value['value']!r:.40} is not a number")
    return Sample(name, labels, {name: number}, time_in(value.get("timestamp")))
