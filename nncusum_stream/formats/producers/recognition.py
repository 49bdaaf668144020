"""Recognise a producer of metrics by the structure of its JSON.

Each producer's `ROOTS` are the top-level fields that hold its data. A user who names a path under
one of them wants that JSON read by its paths, so the producer is then not recognised.
"""

from collections.abc import Collection
from typing import Any

from nncusum_stream.formats.producers import otlp, prometheus, senml, telegraf
from nncusum_stream.formats.producers.sample import Samples

_PRODUCERS = (
    (telegraf.ROOTS, telegraf.samples),
    (prometheus.ROOTS, prometheus.samples),
    (otlp.ROOTS, otlp.samples),
    (senml.ROOTS, senml.samples),
)
_OBJECT_ROOTS = telegraf.ROOTS | prometheus.ROOTS | otlp.ROOTS  # SenML is never an object


def recognise_samples(parsed: Any, roots: Collection[str]) -> Samples | None:
    """Return a known producer's samples, or None. `roots` are those of the user's paths."""
    if type(parsed) not in (dict, list):
        return None
    if type(parsed) is dict and _OBJECT_ROOTS.isdisjoint(parsed):
        return None
    for producer_roots, decode in _PRODUCERS:
        if producer_roots.isdisjoint(roots) and (samples := decode(parsed)) is not None:
            return samples
    return None
