"""A change ends at a new version if the stream's latest rows are normal to it, and only then."""

import numpy as np
import pytest

from nncusum_stream import calibrate
from nncusum_stream.service.partitions.switching import ended_changes
from tests.detection.helpers import autoregressive, normal
from tests.streams.helpers import Harness, LocalVersion

pytestmark = pytest.mark.filterwarnings("ignore::nncusum_stream.ReferenceWarning")

SHIFT = np.array([0, 0, 1, 0])


def counting(count, width, seed):
    """Return rows whose first feature is a counter."""
    rows = normal(count, width, seed)
    rows[:, 0] = np.cumsum(20 + rows[:, 0])
    return rows


def version_of(number, rows, **options):
    version = LocalVersion(number)
    version.shared = calibrate(rows, **options)
    return version


def has_ended(source, size, new, seed=1):
    harness = Harness(old := version_of(1, source(3000, 4, 0)))
    rows = source(400, 4, seed)
    rows[100:] += size * SHIFT
    harness.send(rows)
    harness.reload()
    assert harness.stream.summary.changed
    return bool(ended_changes({"a": harness.stream.summary}, old, new, lambda _: harness.stream))


@pytest.mark.parametrize("source", [normal, autoregressive, counting])
def test_a_change_ends_if_the_new_reference_is_like_it_or_ignores_it(source):
    reference = source(3000, 4, 9)
    assert has_ended(source, 10, version_of(2, reference + 10 * SHIFT))
    assert has_ended(source, 10, version_of(2, reference, ignore=["2"]))
    assert has_ended(source, 10, version_of(2, reference, ignore=["2:up"]))
    assert not has_ended(source, 10, version_of(2, reference))
    assert not has_ended(source, 10, version_of(2, reference + 20 * SHIFT))
    assert not has_ended(source, 10, LocalVersion(2, own={"a": None}))


def test_a_faint_change_is_not_ended_by_chance():
    new = version_of(2, normal(3000, 4, 9))
    assert not any(has_ended(normal, 0.6, new, seed) for seed in range(1, 21))


def test_an_adaptation_under_a_new_version_ends_at_one_row_however_the_rows_are_cut():
    rows = normal(900, 4, 5) + 3 * (np.arange(900) >= 200)[:, None]
    ends = set()
    for size in 1, 64, 600:
        harness = Harness(version_of(1, normal(600, 4, 0), adapt=200))
        harness.send(rows[:300])
        harness.switch_to(version_of(2, normal(600, 4, 1), adapt=200))
        for first in range(300, 900, size):
            harness.send(rows[first : first + size])
        ends.add(
            next(each.event.index for each in harness.events if each.event.ended_by == "adapted")
        )
    assert len(ends) == 1
