"""A feature is taken as replaced only if it ends and another begins."""

import numpy as np
import pytest

from nncusum_stream.calibration.replaced import without_replaced
from nncusum_stream.tabular.table import Table

ALWAYS, EARLY, LATE, NEVER = slice(None), slice(600), slice(600, None), slice(0)


@pytest.mark.parametrize(
    ("old", "new", "is_replaced"),
    [
        (EARLY, LATE, True),
        (slice(0, 600, 3), slice(700, None, 3), True),
        (ALWAYS, LATE, False),
        (EARLY, ALWAYS, False),
        (EARLY, NEVER, False),
        (NEVER, LATE, False),
        (slice(0, 600, 50), LATE, False),
        (slice(0, 1), LATE, False),
        (EARLY, slice(600, None, 50), False),
    ],
)
def test_a_feature_is_blanked_if_another_takes_its_place(old, new, is_replaced):
    values = np.full((1200, 3), np.nan)
    values[:, 0] = values[old, 1] = values[new, 2] = 1
    tables, notes = without_replaced(
        [Table(values[:500]), Table(values[500:])], ["a", "old", "new"]
    )
    if is_replaced:
        values[:, 1] = np.nan
    np.testing.assert_array_equal(np.vstack([table.values for table in tables]), values)
    assert notes == is_replaced * ["the newest rows have other features in place of: old"]
