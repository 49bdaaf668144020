"""A file as people save it reads as the clean one does, or says why not."""

import gzip
import json
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nncusum_stream.formats.files import RowFile

CLEAN = "Température,b\n1.5,-2\n1234.5,\n0.25,7\n3.5,1e3\n"
VALUES = [[1.5, -2], [1234.5, None], [0.25, 7], [3.5, 1000]]
ROWS = [dict(zip(["Température", "b"], row, strict=True)) for row in VALUES]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "data"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return [row for _, row, _ in RowFile(str(path), **options)]

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
        CLEAN.replace(",\n", ",#N/A\n\n,\n"),
        "Pump 4, March\n".replace(",", "") + "\n" + CLEAN,
        "Pump 4,\n,\n" + CLEAN,
        CLEAN.replace("b\n", "b\n°C,-\n"),
        CLEAN.replace("b\n", "b\n-,-\n"),
        "# exported\n" + CLEAN,
        CLEAN.replace("1234.5", '"1,234.5"'),
        EUROPEAN,
        "sep=;\n" + EUROPEAN.replace("1234", "1.234"),
        "".join(json.dumps(row) + "\n" for row in ROWS),
        "# exported\n// by hand\n" + "".join(json.dumps(row) + "\n" for row in ROWS),
        json.dumps(ROWS, indent=2),
        f"```csv\n{CLEAN}```\n",
    ],
)
def test_a_variant_reads_as_the_clean_file(read, content):
    assert read(content) == ROWS


def test_the_spaces_in_a_date_are_no_delimiters(read):
    [row] = read("time,host,load\n14 Mar 2026 15:20,web,0.5\n")
    assert row == {"time": "14 Mar 2026 15:20", "host": "web", "load": 0.5}


@pytest.mark.parametrize("delimiter", ",;|")
def test_nor_are_they_in_a_table_without_numbers(read, delimiter):
    [row] = read("start,host\n14 Mar 2026 15:20,web\n".replace(",", delimiter))
    assert row == {"start": "14 Mar 2026 15:20", "host": "web"}


def test_tabs_and_spaces_may_delimit_one_table(read):
    assert read("a b\tc d\n1 2\t3 4\n") == [{"a": 1, "b": 2, "c": 3, "d": 4}]


def test_a_file_with_no_header_keeps_its_first_row(read):
    np.testing.assert_equal(read(CLEAN.partition("\n")[2]), np.array(VALUES, float).tolist())
    assert read("  1.0e+00  2.0e+00\n  3.0e+00  4.0e+00\n") == [[1, 2], [3, 4]]
    assert read("2026-01-01 10:00,5\n2026-01-01 10:01,6\n")[0] == {"0": "2026-01-01 10:00", "1": 5}


def test_what_pandas_and_numpy_write(read, tmp_path):
    frame = pd.DataFrame(ROWS)
    assert read(frame.to_parquet()) == read(gzip.compress(frame.to_parquet())) == ROWS
    assert read(frame.to_csv()) == [{"unnamed 0": i, **row} for i, row in enumerate(ROWS)]
    assert (
        read(pd.DataFrame([[0.5, 2, 3]] * 2).to_csv(index=False))
        == [{"0": 0.5, "1": 2, "2": 3}] * 2
    )
    np.save(tmp_path / "rows.npy", frame.to_numpy())
    np.testing.assert_equal(read((tmp_path / "rows.npy").read_bytes()), frame.to_numpy().tolist())
    np.savetxt(tmp_path / "rows.txt", [[1, 2], [3, 4]], header="a b")
    assert read((tmp_path / "rows.txt").read_bytes()) == [{"a": 1, "b": 2}, {"a": 3, "b": 4}]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no rows"),
        (CLEAN + "1,2,3\n" + "4,5\n" * 5, "line 6: 3 values, the others have 2"),
        ("a,a\n1,2\n", "two columns are named 'a'"),
        ("a;b\n1,234;5\n2,345;6\n", "line 2: is the comma in '1,234' a decimal mark"),
        ("a\n1,5\n2,25\n", "line 2: is '1,5' one number"),
        ('{"a": 1}\n{"a":\n', "line 2: not JSON"),
        (CLEAN + "Total,5\n", "line 6: 'Total' sums up other rows"),
        ("day,a\nMon,1\nTue,2\nTotal (all),3\n", "line 4: 'Total .all.' sums up"),
        ("[\n[1],\n[2\n", "line 1: not JSON"),
        (b"PK\3\4", "Excel"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "ended before"),
    ],
)
def test_a_doubtful_file_is_refused_by_line(read, content, message):
    with pytest.raises(ValueError, match=f"data: .*{message}"):
        read(content)


def test_a_cell_may_span_lines_and_a_category_may_be_called_total(read):
    rows = read('kind,a\n"two\nlines",1\ntotal,2\npart,3\n')
    assert [row["kind"] for row in rows] == ["two\nlines", "total", "part"]


@pytest.mark.parametrize(
    "labels", [["cpu0", "cpu1", "total"], ["p50", "mean"], ["#ff0000", "#00ff00"], ["{3F2504E0}"]]
)
@pytest.mark.parametrize("header", ["kind,a,b\n", "# kind,a,b\n"])
def test_no_row_is_lost_for_its_label(read, header, labels):
    rows = read(header + "".join(f"{label},1.5,2\n" for label in labels * 30) + "# so far,1,2\n")
    assert [row["kind"] for row in rows] == labels * 30


def test_a_first_row_with_a_dirty_cell_is_not_taken_for_a_title(read):
    rows = read("time,a\n10:00,about 5\n" + "".join(f"10:0{k},{k}.5\n" for k in range(1, 6)))
    assert rows[0] == {"time": "10:00", "a": "about 5"}


def test_the_decimal_mark_can_be_given(read):
    assert [read("a;b\n1,234;5\n", decimal=mark)[0]["a"] for mark in ",."] == [1.234, 1234]


@given(
    st.lists(st.lists(st.floats(allow_nan=False), min_size=3, max_size=3), min_size=2, max_size=8),
    st.sampled_from([",", ";", "\t", "|", " "]),
)
def test_any_numbers_come_back_exactly(read, rows, delimiter):
    assert read("".join(delimiter.join(map(repr, row)) + "\n" for row in rows)) == rows


@given(st.binary() | st.text('01.,;"\n\t a#[{-'))
def test_any_bytes_give_rows_or_a_value_error(read, content):
    with suppress(ValueError):
        assert read(content)


def test_a_spreadsheet_error_is_not_a_comment(read):
    assert read("a,b\n1,2\n# note\n#DIV/0!,3\n4,5\n6,7\n")[1] == {"a": "#DIV/0!", "b": 3}
