"""Data frames as input, and the warnings that calibration gives about its reference."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from nncusum_stream import Profile, calibrate
from tests.detection.helpers import autoregressive, cyclic, normal, profile_of


def frame(count, seed, shift=0):
    values = normal(count, 4, seed)
    values[count // 2 :, 0] += shift
    return pd.DataFrame(
        {
            "id": np.arange(count) + 10_000 * seed,
            "time": pd.date_range("2026-01-01", periods=count, freq="min", tz="Europe/Paris"),
            "flow": pd.array(np.where(values[:, 3] > 2, np.nan, values[:, 0]), "Float64"),
            "starts": pd.array(
                np.where(values[:, 3] < -2, np.nan, (9 * values[:, 1]).round()), "Int64"
            ),
            "mode": pd.Categorical(np.where(values[:, 2] > 0, "idle", "busy")),
            "request": [f"r{seed}-{k}" for k in range(count)],
            "version": "2.10.14",
        }
    )


FORMS = {
    "polars": pl.from_pandas,
    "lazy polars": lambda df: pl.from_pandas(df).lazy(),
    "Arrow": pa.Table.from_pandas,
    "Arrow types in pandas": lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
    "mappings": lambda df: df.to_dict("records"),
    "objects": lambda df: df.astype(object),
    "times as text": lambda df: df.assign(time=df.time.astype(str)),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_frame_gives_the_events_of_the_bare_numbers(form):
    def numbers(df):
        flags = [df["mode"] == "busy", df["mode"] == "idle", df.id * 0, df.id * 0 + 1, df.id * 0]
        return np.column_stack([df[["id", "flow", "starts"]].astype(float), *flags])

    reference, stream = frame(600, 0), frame(300, 1, shift=3)
    profile = Profile.from_bytes(calibrate(form(reference)).to_bytes())
    assert profile.names[:4] == ("id", "flow", "starts", "mode=busy")
    assert profile.names[-2] == "version=2.10.14" and profile.kinds["id"] == "ignored"
    plain = calibrate(numbers(reference), names=profile.names, ignore="id")
    [event] = plain.detector().update(numbers(stream))
    assert profile.detector().update(form(stream.iloc[:, ::-1])) == [event]


def test_a_row_at_a_time_is_the_same_and_a_bad_cell_is_named():
    profile, stream = calibrate(frame(600, 0), ignore=["mode"]), frame(60, 1, shift=5)
    detector = profile.detector()
    events = [event for _, row in stream.iterrows() for event in detector.update(row)]
    assert events and events == profile.detector().update(stream)
    with pytest.raises(ValueError, match="row 61: flow: 'high' is not a number"):
        detector.update([{"flow": 1}, {"flow": "high"}])


def test_a_column_of_lists_is_a_feature_for_each_position():
    profile = calibrate(pl.DataFrame({"e": normal(400, 2).tolist()}))
    assert profile.names == ("e.0", "e.1")


def test_a_reference_with_its_newest_row_first_is_reversed():
    counted = frame(600, 0).assign(total=np.cumsum(5 + normal(600, 1)))
    assert calibrate(counted[::-1]).kinds["total"].startswith("counter")


@pytest.mark.parametrize("round_robin", [True, False])
def test_sources_that_are_interleaved_are_pointed_out(round_robin, rng):
    machine = np.arange(900) % 3 if round_robin else rng.integers(3, size=900)
    values = normal(900, 3) + 8 * machine[:, None]
    assert any("leap between levels" in note for note in calibrate(values).warnings)
    named = pd.DataFrame(values).assign(press=[f"p{k}" for k in machine])
    assert any("told apart by press" in note for note in calibrate(named).warnings)


@pytest.mark.parametrize("source", [normal, autoregressive, cyclic])
def test_a_clean_reference_passes_the_checks(source):
    assert not [n for n in profile_of(source).warnings if "several sources" in n or "itself" in n]


def test_a_reference_that_the_detector_alarms_on_is_pointed_out():
    rows = normal(3000, 3)
    rows[2000:2040, 1] += 2.5
    [note] = [note for note in calibrate(rows).warnings if "alarms on the reference" in note]
    assert "at row 2,0" in note and "ignore=['1']" in note


@pytest.mark.parametrize("source", [normal, autoregressive, cyclic])
@pytest.mark.parametrize("fault", [40, np.nan])
def test_a_change_from_the_first_row_on_begins_at_no_earlier_one(source, fault):
    events = profile_of(source).detector().update(source(400, seed=1) + [fault, 0, 0, 0, 0])
    assert events and all(0 <= event.change_index <= event.index for event in events)
