"""Numbers that are written with a unit."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nncusum_stream.tabular import units

CONVERSIONS = [("s", "ms", 1e3), ("KiB/s", "B/s", 1024), ("%", "%", 1)]


@given(st.floats(-1e9, 1e9), st.sampled_from(CONVERSIONS))
def test_any_quantity_is_converted(number, conversion):
    unit, target, factor = conversion
    assert units.convert(f"{number!r} {unit}", target) == pytest.approx(number * factor)


def test_codes_are_not_quantities():
    assert units.unit_of(["2xx", "5xx"], 0) is None
    assert units.unit_of(["4G", "5G"], 0) is None
    assert units.unit_of(["4%"], 0) == "%"


@given(st.text("0123456789-/.:, eEkmsMarPM%°'$", max_size=24))
def test_no_text_raises(text):
    assert units.convert(text, "s") is None or units.parse(text)
