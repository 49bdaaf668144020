"""Telegraf's JSON: one metric, `{"metrics": [...]}`, or an array of metrics."""

from typing import Any

import msgspec

from nncusum_stream.formats.json_text import plain_numbers
from nncusum_stream.formats.producers.sample import Sample, Samples, as_labels, measured, time_in
from nncusum_stream.tabular.cells import EXACT, RecordError, storable
from nncusum_stream.tabular.rows import flattened

ROOTS = frozenset({"fields", "tags", "metrics"})
_PARTS = {"fields", "name", "tags", "timestamp"}


class _Plain(msgspec.Struct, forbid_unknown_fields=True):
    name: str
    tags: dict[str, str]
    fields: dict[str, float]
    timestamp: int


def samples(parsed: Any) -> Samples | None:
    """None if it is something else."""
    if parsed == {"metrics": []}:
        return Samples()
    if isinstance(parsed, dict) and len(parsed) == 1 and isinstance(parsed.get("metrics"), list):
        parsed = parsed["metrics"]
    metrics = parsed if isinstance(parsed, list) else [parsed]
    return Samples(map(_sample, metrics)) if metrics and _is_metric(metrics[0]) else None


def lone_sample(
    parsed: dict[str, Any],
) -> tuple[str, dict[str, str], dict[str, float], float] | None:
    """Quickly, of one metric of numbers: as a `Sample`, but with its names as they came."""
    if "fields" not in parsed:
        return None
    try:
        metric = msgspec.convert(parsed, _Plain)
    except (msgspec.ValidationError, OverflowError, UnicodeError):
        return None
    is_exact = metric.fields and max(map(abs, metric.fields.values())) < EXACT
    return (
        (metric.name, metric.tags, metric.fields, time_in(metric.timestamp)) if is_exact else None
    )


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
    fields: Any = plain_numbers(metric["fields"]) or flattened(metric["fields"])
    time = time_in(metric.get("timestamp"))
    return measured(storable(metric["name"]), as_labels(tags), fields, time)
