"""These tests cover keys that have no rows in the reference."""

from dataclasses import replace

import pytest

from nncusum_stream.calibration.new_keys import (
    calibrate_new_key,
    is_compatible,
    new_key_rows,
    sample_keys,
)
from nncusum_stream.calibration.pool import calibrate_pool
from tests.calibration.helpers import calibrator, pool_of, rows


def profiles_of(levels, scales, count=500, seed=0):
    pairs = enumerate(zip(levels, scales, strict=True))
    pool = pool_of({str(key): rows(count, key, level, scale) for key, (level, scale) in pairs})
    return calibrate_pool(calibrator(seed), pool).profiles


@pytest.mark.parametrize(
    ("levels", "scales", "expected"),
    [
        ([0], [1], 0),
        ([0, 0, 0], [1, 1, 1], 0),
        ([0] * 9 + [4], [1] * 10, 0),
        ([0, 4, 8], [1, 1, 1], 400),
        ([0, 0, 0], [1, 3, 9], 400),
    ],
    ids=["one key", "alike", "one odd key of many", "levels differ", "spreads differ"],
)
def test_a_new_key_learns_only_where_the_known_keys_differ(levels, scales, expected):
    assert new_key_rows(profiles_of(levels, scales)) == expected


def test_a_new_key_learns_from_no_more_rows_than_the_known_keys_had():
    assert new_key_rows(profiles_of([0, 4], [1, 1], count=250)) == 250


def test_a_learned_profile_is_compatible_until_the_layout_or_the_settings_change():
    layout, shared, _ = profiles_of([0], [1])
    learned = calibrate_new_key(layout, shared, layout.table(rows(300, level=70)))
    assert learned.profile.rows == 300 and is_compatible(learned, layout, shared)
    assert not is_compatible(learned, replace(layout, plain_json=True), shared)
    assert not is_compatible(learned, layout, profiles_of([0], [1], seed=1).profile)


def test_keys_are_sampled_from_the_whole_list():
    keys = [str(number) for number in range(1000)]
    assert sample_keys(keys) == keys[::50]
    assert sample_keys(keys[:20]) == keys[:20]
    assert sample_keys([]) == []
