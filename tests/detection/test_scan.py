"""A scan's frame and figure carry the labels of the table that was scanned."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot

from nncusum_stream import calibrate
from tests.detection.helpers import normal, profile_of

pytestmark = pytest.mark.filterwarnings("ignore::nncusum_stream.ReferenceWarning")

ROWS = normal(1500, 3)
ROWS[1200:1300, 1] += 5
NAMES = ["cpu", "load", "temp"]
TIMES = pd.date_range("2025-03-03", periods=1500, freq="1100ms", tz="Asia/Tokyo", name="at")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def scan_of(table):
    return calibrate(table[:1000]).scan(table[1000:])


def panels(figure):
    figure.canvas.draw()
    return [panel.get_ylabel() for panel in figure.axes]


def columns(*names):
    parts = [[name, f"{name}.expected", f"{name}.lower", f"{name}.upper"] for name in names]
    return ["score", "changed", *(column for part in parts for column in part)]


@pytest.mark.parametrize(
    "index",
    [
        TIMES,
        TIMES.tz_localize(None),
        pd.period_range("2025-03-03", periods=1500, freq="h"),
        pd.Index(np.arange(1500) // 2, name="batch"),
        pd.MultiIndex.from_product([range(500), list("abc")]),
    ],
    ids=["zoned", "naive", "periods", "repeated", "two levels"],
)
def test_the_index_is_kept(index):
    scan = scan_of(pd.DataFrame(ROWS, index, NAMES))
    table = scan.to_pandas()
    pd.testing.assert_index_equal(table.index, index[1000:])
    assert list(table) == columns(*NAMES) and panels(scan.plot()) == ["score", "load"]
    np.testing.assert_allclose(table[NAMES], ROWS[1000:], atol=1e-5)


@pytest.mark.parametrize(
    "times", [TIMES, TIMES.strftime("%Y-%m-%d %H:%M:%S")], ids=["dates", "text"]
)
def test_a_time_column_is_kept_beside_the_index(times):
    frame = pd.DataFrame(ROWS, columns=NAMES).assign(at=times)
    table = scan_of(frame).to_pandas()
    pd.testing.assert_series_equal(table["at"], frame["at"][1000:])
    assert list(table) == ["at", *columns(*NAMES)]


@pytest.mark.parametrize("times", [TIMES, TIMES.tz_localize(None)], ids=["zoned", "naive"])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_polars_frame_is_indexed_by_its_time_column(times, is_lazy):
    frame = pl.from_pandas(pd.DataFrame(ROWS, times, NAMES).reset_index())
    table = scan_of(frame.lazy() if is_lazy else frame).to_pandas()
    assert list(table.index) == list(times[1000:]) and list(table) == columns(*NAMES)
    assert (table.index.name, str(table.index.tz)) == ("at", str(times.tz))


@pytest.mark.parametrize(
    ("series", "name"),
    [
        (pd.Series(ROWS[:, 1], TIMES, name="load"), "load"),
        (pd.Series(ROWS[:, 1]), "0"),
        (pl.Series("load", ROWS[:, 1]), "load"),
    ],
    ids=["pandas", "unnamed", "polars"],
)
def test_a_series_gives_its_name(series, name):
    scan = scan_of(series)
    assert list(scan.to_pandas()) == columns(name) and panels(scan.plot()) == ["score", name]
    if isinstance(series, pd.Series):
        assert scan.to_pandas().index.equals(series.index[1000:])


@pytest.mark.parametrize("names", [[0, 1, 2], [30, 10, 20]])
def test_integer_names_stay_integers_in_any_order(names):
    frame = pd.DataFrame(ROWS, columns=names)
    scan = calibrate(frame[:1000]).scan(frame[names[::-1]][1000:])
    assert list(scan.to_pandas()) == columns(*names)
    np.testing.assert_allclose(scan.to_pandas()[names], ROWS[1000:], atol=1e-5)
    assert panels(scan.plot([names[2]])) == ["score", str(names[2])]


def test_a_frame_names_the_features_of_a_profile_that_has_no_names():
    scan = calibrate(ROWS[:1000]).scan(pd.DataFrame(ROWS[1000:], columns=["score", "b", "c"]))
    assert list(scan.to_pandas())[:4] == ["score", "changed", "score.value", "score.expected"]
    assert panels(scan.plot()) == ["score", "b"]


def test_the_figure_has_every_moved_feature_in_its_range_and_the_local_time():
    rows = ROWS.copy()
    rows[1200:1300, 2] -= 5
    scan = scan_of(pd.DataFrame(rows, TIMES, NAMES))
    figure = scan.plot()
    assert sorted(panels(figure)) == ["load", "score", "temp"]
    assert "00:20" in [label.get_text() for label in figure.axes[-1].get_xticklabels()]
    _, panel = scan.plot("cpu").axes
    assert panel.lines[0].get_ydata().tolist() == scan.values[:, 0].tolist()
    band = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (scan.lower[0, 0], scan.upper[0, 0])
    with pytest.raises(ValueError, match="'cup' is not a feature: cpu, load, temp"):
        scan.plot("cup")


@pytest.mark.parametrize("times", [[], [np.nan], [2e9, np.nan, 2.1e9], [2.1e9, 2e9]])
def test_rows_without_usable_times_are_drawn_by_number(times):
    scan = profile_of().scan(normal(len(times)), times)
    assert len(scan.to_pandas()) == len(times)
    assert panels(figure := scan.plot()) and figure.axes[-1].get_xlabel() == "row"


@pytest.mark.parametrize(("backend", "stays_open"), [("inline", False), ("qtagg", True)])
def test_a_notebook_that_displays_the_figure_has_no_open_one_to_show_again(
    backend, stays_open, monkeypatch
):
    figure = scan_of(ROWS).plot()
    assert pyplot.fignum_exists(figure.number)
    monkeypatch.setattr(pyplot, "get_backend", lambda: backend)
    assert figure._repr_mimebundle_(include=None, exclude=None) is None
    assert pyplot.fignum_exists(figure.number) == stays_open
