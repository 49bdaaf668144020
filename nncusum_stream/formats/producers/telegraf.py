"""Telegraf's JSON: one metric, `{"metrics": [...]}`, or an array of metrics."""

from typing import Any

from nncusum_stream.detection.fields.cells import RecordError, storable
from nncusum_stream.detection.fields.rows import flattened
from nncusum_stream.formats.producers.sample import Sample, Samples, as_labels, measured, time_in

ROOTS = frozenset({"fields", "tags", "metrics"})
_PARTS = {"fields", "name", "tags", "timestamp"}


def samples(parsed: Any) -> Samples | None:
    """None if it is something else."""
    if parsed == {"metrics": []}:
        return Samples()
    if isinstance(parsed, dict) and len(parsed) == 1 and isinstance(parsed.get("metrics"), list):
        parsed = parsed["metrics"]
    metrics = parsed if isinstance(parsed, list) else [parsed]
    return Samples(map(_sample, metrics)) if metrics and _is_metric(metrics[0]) else None


def _is_metric(value: Any) -> bool:
    return (
        isinstance(value, dict)
        and isinstance(value.get("fields"), dict)
        and isinstance(value.get("name"), str)
        and value.keys() <= _PARTS
    )


def _sample(metric: Any) -> Sample:
    if not _is_metric(metric) or not isinstance(tags := metric.get("tags") or {}, dict):
        raise RecordError("shape", f"not a Telegraf metric: {metric!r:.80}")
    fields, time = flattened(metric["fields"]), time_in(metric.get("timestamp"))
    return measured(storable(metric["name"]), as_labels(tags), fields, time)
