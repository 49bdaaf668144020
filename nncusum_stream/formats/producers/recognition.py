"""Telling a producer of readings by the shape of its JSON."""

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
_MARKS = telegraf.ROOTS | prometheus.ROOTS | otlp.ROOTS  # an object of theirs has one


def recognised(parsed: Any, roots: Collection[str]) -> Samples | None:
    """None if it is of no producer, or of one in whose JSON the user's paths have their `roots`."""
    if type(parsed) not in (dict, list):
        return None
    if type(parsed) is dict and _MARKS.isdisjoint(parsed):
        return None
    for own_roots, samples in _PRODUCERS:
        if own_roots.isdisjoint(roots) and (found := samples(parsed)) is not None:
            return found
    return None
