"""The fast path gives the row that the general path gives, or leaves the record to it."""

import json

import numpy as np
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

from nncusum_stream.formats.packing import Packer
from nncusum_stream.formats.records import Decoder
from nncusum_stream.tabular.cells import RecordError
from nncusum_stream.tabular.layout import Layout
from tests.formats.helpers import record, rows

LAYOUTS = [
    Layout(["id", "a", "b"], ["a", "b"], {}, None),
    Layout(["a"], ["a"], {}, None),
    Layout(["a"], [], {"a": ["1", "x"]}, None),
    Layout(["a", "b"], ["a"], {"b": ["on"]}, None),
]
_CELLS = st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["1", "x", [1]])
_NAMES = st.sampled_from(["a", "b", "A", "id", "n" * 257])
_ROWS = st.lists(_CELLS, max_size=3) | st.dictionaries(_NAMES, _CELLS)


@given(
    _ROWS.map(lambda row: json.dumps(row).encode()) | st.binary(max_size=12),
    st.sampled_from(["json", "float32"]),
)
def test_whatever_is_packed_is_the_decoders_one_row(value, encoding):
    try:
        parsed = Decoder(encoding).decode(record(value))
    except RecordError:
        reject()
    for layout in LAYOUTS:
        if packed := Packer(layout, list)(parsed):
            [row] = rows(value, encoding=encoding)
            np.testing.assert_array_equal(np.frombuffer(packed), layout.vector(row), strict=True)


@pytest.mark.parametrize(
    ("encoding", "value", "expected"),
    [
        ("json", b"[1, 2.5]", [1, 2.5]),
        ("json", b"[null, 2]", [np.nan, 2]),
        ("json", b'{"b": true, "id": "x", "a": null}', [np.nan, 1]),
        ("float32", np.array([1, 0.5], "<f4").tobytes(), [1, 0.5]),
    ],
)
def test_the_common_records_take_the_fast_path(encoding, value, expected):
    packed = Packer(LAYOUTS[0], list)(Decoder(encoding).decode(record(value)))
    np.testing.assert_array_equal(np.frombuffer(packed), expected)
