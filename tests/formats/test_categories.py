"""Text with many values is watched in groups, and a row's time comes from its own field."""

import numpy as np
import pytest

from nncusum_stream.tabular.inference import infer_layout
from nncusum_stream.tabular.layout import Layout


def visits(rng, count, field="page"):
    pages = np.minimum(rng.zipf(1.3, count), 400)
    return [{"ms": rng.normal(), field: f"/item/{page}"} for page in pages]


def test_common_values_are_features_and_any_other_falls_in_one_group(rng):
    layout, [note] = infer_layout([visits(rng, 3000)])
    assert note.endswith("watched in groups: page") and "page=/item/1" in layout.names
    assert len(layout.names) < 30 and Layout.load(layout.stored()) == layout
    for page in "/item/399", "never seen", "\ud800":
        flags = layout.vector({"ms": 0.0, "page": page})[1:]
        assert sum(flags) == 1 and "(other " in layout.names[1 + np.argmax(flags)]
        assert layout.vector({"ms": 0.0, "page": page.upper()})[1:] == flags


def test_text_that_names_a_source_or_never_repeats_is_left_out(rng):
    rows = [row | {"note": f"n{i}x"} for i, row in enumerate(visits(rng, 1000, "host"))]
    layout, [note] = infer_layout([rows])
    assert layout.names == ["ms"] and note.endswith("left out: host, note")


@pytest.mark.parametrize(
    "write",
    [lambda s: float(s), lambda s: 1000.0 * s, lambda s: f"{np.datetime64(s, 's')}Z"],
    ids=["seconds", "milliseconds", "ISO"],
)
def test_a_time_field_outranks_the_records_timestamp(write, rng):
    rows = [{"time": write(1_767_571_200 + 60 * i), "x": rng.normal()} for i in range(50)]
    layout, _ = infer_layout([rows])
    assert layout.seconds_of(rows[2], 5000) == 1_767_571_320
    assert np.isnan(layout.seconds_of({"time": "soon", "x": 1.0}, 5000))
    assert infer_layout([[{"x": row["x"]} for row in rows]])[0].seconds_of(rows[2], 5000) == 5
