"""A change that comes again is seen sooner, and its event names the first."""

from functools import cache

import numpy as np
import pytest

from nncusum_stream import calibrate
from nncusum_stream.detection.memory.memories import MAX_MEMORIES
from tests.detection.helpers import autoregressive, changes, is_the_same_in_pieces, normal

NAMES = list("abcdefgh")
AGAIN = 4000


def independent(count, seed=0):
    return normal(count, 8, seed)


def dependent(count, seed=0):
    return autoregressive(count, 8, seed, 0.3)


def daily(count, seed=0):
    return independent(count, seed) + 5 * np.sin(2 * np.pi * np.arange(count) / 100)[:, None]


def correlated(rows):
    rows[:, 1] = 0.5 * rows[:, 0] + 0.75**0.5 * rows[:, 1]


def shifted(by, column=1):
    def fault(rows):
        rows[:, column] += by

    return fault


@cache
def profile(source, arl=1e6):
    return calibrate(source(6000), arl, names=NAMES)


def twice(source, first, second, seed=1):
    rows = source(AGAIN + 1000, seed)
    first(rows[300:2300])
    second(rows[AGAIN:])
    return rows


@pytest.mark.parametrize(("source", "fault"), [(independent, correlated), (daily, shifted(2.4))])
def test_a_repeat_is_caught_sooner_and_names_the_first(source, fault):
    delays = []
    for seed in range(1, 5):
        first, second = changes(profile(source), twice(source, fault, fault, seed))
        assert (first.resembles, second.resembles) == (None, first.index)
        assert second.features[0].name in "ab"
        delays.append([first.index - 300, second.index - AGAIN])
    first_time, second_time = np.mean(delays, 0)
    assert 0 <= second_time < 0.8 * first_time
    assert is_the_same_in_pieces(profile(source), twice(source, fault, fault))


@pytest.mark.parametrize("source", [independent, dependent])
@pytest.mark.parametrize(
    ("second", "alike"),
    [(shifted(6), True), (shifted(-6), False), (shifted(6, column=2), False)],
    ids=["the same", "the other way", "another feature"],
)
def test_a_gross_change_resembles_only_the_same_change(source, second, alike):
    first, later = changes(profile(source), twice(source, shifted(6), second))
    assert later.index < AGAIN + 10 and later.resembles == (first.index if alike else None)


@pytest.mark.parametrize("seed", range(1, 9))
def test_a_memory_that_rises_on_another_feature_neither_claims_nor_misnames_it(seed):
    rows = normal(900, 3, seed)
    rows[200:350, 0] += 3
    rows[550:700, 1] += 3
    _, second = changes(calibrate(normal(800, 3, 10 * seed)), rows)
    assert (second.features[0].name, second.resembles) == ("1", None)


@pytest.mark.parametrize("source", [independent, dependent])
def test_a_new_fault_during_a_remembered_one_is_still_raised(source):
    rows = twice(source, shifted(2), shifted(2))
    rows[AGAIN + 500 :, 4] += 6
    _, again, new = changes(profile(source), rows)
    assert again.resembles and (new.features[0].name, new.resembles) == ("e", None)


@pytest.mark.parametrize("source", [independent, dependent])
def test_memories_outlive_their_profile_and_follow_their_features_by_name(source):
    rows, detector = twice(source, shifted(1.5), shifted(1.5)), profile(source).detector()
    first, _ = detector.update(rows[:3500])
    renewed = calibrate(source(5000, 9)[:, :5], names=NAMES[:5][::-1])
    successor = renewed.take_over(3500, memories=detector.memories)
    [second] = successor.update(rows[3500:, :5][:, ::-1])
    assert (second.resembles, second.features[0].name) == (first.index, "b")
    with pytest.raises(ValueError, match="memories"):
        renewed.take_over(0, memories=detector.memories[:-1])


def test_a_method_that_cannot_use_memories_keeps_them_for_one_that_can():
    rows = twice(independent, shifted(3), shifted(3, column=2))
    detector = profile(independent).detector()
    detector.update(np.vstack([rows, independent(500, 5)]))
    other = calibrate(independent(1000), method="mewma", names=NAMES)
    successor = other.take_over(detector.count, memories=detector.memories)
    assert (
        successor.update(independent(50, 6)) == [] and len(detector._state.memories.remembered) == 2
    )
    assert successor.memories == detector.memories


def test_memories_cost_nothing_at_first_and_are_few_at_last():
    detector = profile(independent).detector()
    size = detector.nbytes
    detector.update(independent(1000, 1))
    assert (detector.memories, detector.nbytes) == (b"", size)
    for column in range(8):
        rows = independent(900, column + 2)
        rows[:400, column] += 3
        detector.update(rows)
    assert (
        len(detector._state.memories.remembered) == MAX_MEMORIES and detector.nbytes < size + 10_000
    )


def test_the_rate_holds_with_memories_of_changes_that_were_hardly_there():
    detector = profile(independent, 2000).detector()
    for column in range(MAX_MEMORIES + 2):  # not each is worth keeping
        rows = independent(6000, column + 1)
        rows[:3000, column] += 0.4
        detector.update(rows)
    assert len(detector._state.memories.remembered) == MAX_MEMORIES
    events = detector.update(independent(200_000, 20))
    assert sum(event.kind == "change" for event in events) <= 100
