"""A detector that takes over in a change raises later ones, and not that one again."""

import pytest

from tests.detection.helpers import autoregressive, normal, profile_of

pytestmark = pytest.mark.parametrize("source", [normal, autoregressive])


def raised(source, changed, rows):
    events = profile_of(source).take_over(1000, changed).update(rows)
    return [event.features[0].name for event in events if event.kind == "change"]


@pytest.mark.parametrize(
    ("changed", "expected"), [(["1"], ["2"]), (["gone"], ["2"]), (["1", "2"], []), (True, [])]
)
def test_a_later_change_is_raised_if_it_is_of_another_feature(source, changed, expected):
    rows = source(200, seed=1)
    rows[120:, 2] += 8
    assert raised(source, changed, rows) == expected


def test_a_change_that_goes_on_is_not_raised_whichever_feature_shows_it(source):
    assert raised(source, ["1"], source(600, seed=1) + [0, 4, 8, 0, 0]) == []
